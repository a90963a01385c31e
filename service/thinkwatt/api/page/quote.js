
const VERDICTS = {
  chosen: "Chosen",
  more_energy: "More energy",
  at_capacity: "At capacity",
  misses_deadline: "Too slow",
  misses_tolerance: "Not accurate enough",
  no_evidence: "No evidence",
  not_allowed: "Not allowed",
  no_server: "No server",
  unsupported_input: "Cannot read the input",
  exceeds_context: "Context too small",
  exceeds_max_tokens: "Over the cap",
};
let latestQuote = 0;

function showClasses(names) {
  const select = $("task-class");
  const chosen = select.options.length > 1 ? select.value : names[0];
  put("task-class", ...names.map((name) => new Option(name, name)), new Option("By ease and skills", ""));
  if (select.value !== chosen) select.value = names.includes(chosen) ? chosen : "";
  $("class-field").hidden = !names.length;
  showTheta();
}

function showTheta() {
  for (const label of document.querySelectorAll(".theta")) {
    label.hidden = label.control.disabled = $("task-class").value !== "";
  }
}

function candidateCard(each) {
  const tone = each.verdict === "chosen" ? "good" : each.feasible ? "unknown" : "bad";
  const verdict = tag(tone, VERDICTS[each.verdict] ?? each.verdict);
  const card = make("li", each.verdict, make("div", "pair", make("b", "", make("bdi", "", each.model)), verdict));
  if (each.energy_j !== null) {
    const time = duration(each.thinking_time_s);
    const success = `${percent(each.success_probability)}\u00a0success`;
    card.append(make("p", "", [`${energy(each.energy_j)} (${si(each.energy_j, "J")})`, time, count(each.token_budget, "token"), success].join(" · ")));
  }
  card.append(make("p", "note", sentence(each.reason)));
  return card;
}

async function quote(event) {
  event.preventDefault();
  const number = (id) => $(id).valueAsNumber;
  const taskClass = $("task-class").value;
  const mine = ++latestQuote;
  put("answer", make("span", "note", "Asking…"));
  const answer = await call("v1/quote", {
    ...(taskClass ? { task_class: taskClass } : { theta: { ease: number("ease"), skills: number("skills") } }),
    deadline_s: number("deadline"),
    tolerance: number("tolerance"),
    prompt_tokens: number("prompt"),
  }).catch((problem) => problem);
  if (mine !== latestQuote) return;
  if (answer.detail) {
    put("answer", make("span", "bad", `No quote: ${answer.detail}.`));
  } else {
    const budget = ` with a thinking budget of ${count(answer.token_budget, "token")}.`;
    put("answer", "Use ", make("b", "", make("bdi", "", answer.model)), budget);
  }
  const rank = (each) => (each.verdict === "chosen" ? -1 : (each.energy_j ?? Number.MAX_VALUE));
  put("candidates", ...(answer.candidates ?? []).sort((a, b) => rank(a) - rank(b)).map(candidateCard));
}

$("task-class").addEventListener("change", showTheta);
$("quote").addEventListener("submit", quote);
