
const POLL_MS = 2000;
const CAVEATS = {
  too_little_data: "Too little data",
  short_history: "Short history",
  correlated_supply: "Correlated supply",
  battery_fills: "Battery fills",
  battery_losses: "Battery losses",
  battery_limits: "Battery power limits",
  stale_telemetry: "Stale telemetry",
};
const REGIMES = {
  surplus: "Mean supply is above load",
  critical: "Supply and load are too close to call",
  deficit: "Mean supply is below load",
};
let timer;
let latestPoll = 0;
let updatedAt = null;

function powerSource({ sources, battery_reserve_j, estimate: { supply_w, load_w, battery_j } }) {
  if (!sources.length) return ["Unknown", "unknown", "No meter has reported yet."];
  if (sources.every((each) => each.stale)) return ["Unknown", "warn", "No source has a recent reading."];
  const gap = si(Math.abs(supply_w - load_w), "W");
  if (!supply_w && !load_w) return ["Idle", "unknown", "There is no supply and no load."];
  if (supply_w >= load_w) return ["Renewables", "good", `Supply exceeds load by ${gap}.`];
  const note = `Load exceeds supply by ${gap}.`;
  return battery_j > battery_reserve_j ? ["Battery", "good", note] : ["Auxiliary", "bad", note];
}

function showTiles(status) {
  const { estimate, battery_capacity_j: capacity, drift_w: drift, drift_error_w: error } = status;
  const [source, tone, why] = powerSource(status);
  put("power", make("span", tone, source));
  put("power-note", why);

  const stored = si(estimate.battery_j / 3600, "Wh");
  const share = capacity ? estimate.battery_j / capacity : 0;
  const bounded = capacity ? `${stored}, ${percent(share)} full.` : "This site has no battery.";
  put("battery", si(estimate.battery_j, "J"));
  put("battery-note", capacity === null ? `${stored}, with no limit set.` : bounded);
  fill($("charge"), share).hidden = !capacity;

  const renewable = percent(Math.max(0, 1 - status.deficit_j / status.consumed_j));
  const bought = `${si(status.deficit_j / 3600, "Wh")} bought; ${renewable} of use was renewable.`;
  put("deficit", si(status.deficit_j, "J"));
  put("deficit-note", status.consumed_j > 0 ? bought : "No metered use yet.");

  put("drift", error === null ? "–" : `${drift > 0 ? "+" : ""}${si(drift, "W")}`);
  put("regime", status.regime);
  $("regime").className = `tag ${status.regime}`;
  const basis = () => `${REGIMES[status.regime]}: ±\u00a0${si(error, "W")} over ${duration(status.observed_s)}.`;
  put("drift-note", error === null ? "Too little data so far." : basis());
}

function showModels({ models, unsettled_tasks, waiting_tasks, missed_deadlines }) {
  const total = models.reduce((sum, each) => sum + each.decisions, 0);
  const row = ({ model, decisions, booked_j }) => {
    const use = `${percent(decisions / total)} · ${count(decisions, "task")} · ${si(booked_j, "J")}`;
    const bar = fill(make("div", "bar", make("i")), decisions / total);
    return make("li", "", make("div", "pair", make("bdi", "", model), make("span", "note", use)), bar);
  };
  const empty = make("li", "note", "No task has started yet. Send one to POST /v1/dispatch, or try a quote below.");
  put("models", ...(total ? [...models].sort((a, b) => b.decisions - a.decisions).map(row) : [empty]));
  const [unsettled, waiting] = [unsettled_tasks, waiting_tasks].map((each) => each.toLocaleString("en"));
  put("queue", `${unsettled} unsettled · ${waiting} waiting · ${count(missed_deadlines, "missed deadline")}`);
}

function showSources(sources) {
  const row = ({ name, age_s, stale, power_w, measures, fault }) => {
    const reading = power_w === null ? "charge" : si(power_w, "W") + (measures === "supply" ? "" : ` ${measures}`);
    const state = stale ? "stale" : fault ? fault.replace("_", " ") : reading;
    const text = age_s === null ? "never reported" : `${state} · ${duration(Math.round(age_s))} ago`;
    return make("li", "pair", make("bdi", "", name), make("span", stale || fault ? "note bad" : "note", text));
  };
  const empty = make("li", "note", "No readings yet. Send one to POST /v1/harvest, or name a source in the site file.");
  put("sources", ...(sources.length ? sources.map(row) : [empty]));
}

function showOutlook(outlook) {
  const note = (title, detail) => make("li", "note", make("b", "warn", `${title}: `), `${detail}.`);
  if (outlook.detail) {
    put("outlook");
    return put("caveats", note("No outlook", outlook.detail));
  }
  const rows = outlook.reserve_j === null ? [] : [
    [`Expected deficit in ${duration(outlook.horizon_s)}`, si(outlook.expected_deficit_j, "J")],
    ["90% bound", si(outlook.deficit_bounds_j["0.9"], "J")],
    ["Chance of any deficit", percent(outlook.deficit_probability)],
    [`Charge for a ${digits(100 * outlook.risk)}% risk`, si(outlook.reserve_j, "J")],
  ];
  put("outlook", ...rows.map(([name, value]) => make("div", "pair", make("dt", "", name), make("dd", "", value))));
  put("caveats", ...outlook.caveats.map(({ code, detail }) => note(CAVEATS[code] ?? code, detail)));
}

function show(status, outlook, catalog) {
  const wasLocked = !$("unlock").hidden;
  $("unlock").hidden = true;
  $("content").hidden = false;
  $("forget").hidden = !key;
  if (wasLocked) $("title").focus();
  document.title = `${status.site} · thinkwatt`;
  const time = new Date(status.now * 1000).toLocaleString([], { dateStyle: "medium", timeStyle: "medium" });
  const clock = status.clock === "replay" ? "Replay" : "Live";
  put("site", status.site);
  put("clock", [clock, status.now === null ? "not started" : time, `${status.policy} policy`].join(" · "));
  const refused = status.site_file_error;
  put("site-file", ...(refused ? [`The site file's latest edit was refused, so the one before it holds: ${refused}`] : []));
  put("supply", si(status.estimate.supply_w, "W"));
  put("load", si(status.estimate.load_w, "W"));
  showTiles(status);
  showModels(status);
  showSources(status.sources);
  showOutlook(outlook);
  showClasses(catalog.task_classes);
  sample(status);
}

function lock(why) {
  keepKey("");
  latestPoll++;
  updatedAt = null;
  clearTimeout(timer);
  $("content").hidden = $("forget").hidden = true;
  $("unlock").hidden = false;
  put("clock", "Locked");
  put("trouble");
  put("key-problem", why);
  $("key").focus();
}

async function poll() {
  clearTimeout(timer);
  const mine = ++latestPoll;
  const query = $("horizon").value && `?horizon_s=${$("horizon").value}`;
  try {
    const status = await call("v1/status");
    const outlook = call(`v1/outlook${query}`).catch((problem) => problem);
    const answers = await Promise.all([status, outlook, call("v1/models")]);
    if (mine !== latestPoll) return;
    show(...answers);
    updatedAt = new Date();
    put("trouble");
  } catch (problem) {
    if (mine !== latestPoll) return;
    if (problem.code === "unauthorized") return lock(key ? "This site does not know that key." : "");
    if (problem.code === "forbidden") return lock("That key may not read. Use a read or gateway key.");
    const since = updatedAt ? ` The figures below are from ${updatedAt.toLocaleString()}.` : "";
    put("clock", "Disconnected");
    put("trouble", `${sentence(problem.detail ?? String(problem))}${since} Trying again…`);
  }
  $("figures").classList.toggle("old", $("trouble").hasChildNodes());
  timer = setTimeout(poll, POLL_MS);
}

$("unlock").addEventListener("submit", (event) => {
  event.preventDefault();
  keepKey($("key").value.trim());
  $("key").value = "";
  put("key-problem");
  poll();
});
$("forget").addEventListener("click", () => lock(""));
$("horizon").addEventListener("change", poll);
poll();
