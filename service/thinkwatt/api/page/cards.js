
const CAVEATS = {
  too_little_data: "Too little data",
  short_history: "Short history",
  correlated_supply: "Correlated supply",
  battery_fills: "Battery fills",
  battery_losses: "Battery losses",
  battery_limits: "Battery power limits",
  stale_telemetry: "Stale telemetry",
};
const METHODS = {
  own_days: (span) => `Worked out from the same hours of this site's last ${span}.`,
  closed_form: (span) => `Worked out from the mean and spread of the last ${span}, whatever the time of day.`,
};
const SIGNALS = { carbon: "Carbon intensity", price: "Price" };
const AIMS = { energy: "the energy bought", carbon: "carbon", cost: "cost" };

const pair = (name, ...value) => make("div", "pair", make("dt", "", name), make("dd", "", ...value));
const signalUnit = (name, grid) => (name === "carbon" ? "g/kWh" : grid.currency ? `${grid.currency}/kWh` : "per kWh");

function powerSource({ sources, battery_reserve_j, estimate: { supply_w, load_w, battery_j } }) {
  if (!sources.length) return ["unknown", "No meter has reported yet"];
  if (sources.every((each) => each.stale)) return ["warn", "No meter has a recent reading"];
  if (!supply_w && !load_w) return ["unknown", "Idle"];
  if (supply_w >= load_w) return ["good", "On renewables"];
  return battery_j > battery_reserve_j ? ["good", "On the battery"] : ["bad", "Buying energy"];
}

function showNow(status, has) {
  const { estimate, battery_capacity_j: capacity, drift_w: mean, regime } = status;
  const [tone, source] = powerSource(status);
  put("power", make("b", tone, source));
  const share = capacity ? estimate.battery_j / capacity : 0;
  const rows = [
    has.supply && pair("Supply", si(estimate.supply_w, "W")),
    pair("Load", si(estimate.load_w, "W")),
    has.battery && pair("Battery", energy(estimate.battery_j), capacity ? `, ${percent(share)} full` : ""),
  ];
  put("now", ...rows.filter(Boolean));
  fill($("charge"), share).hidden = !capacity;
  const gap = () => `supply was ${si(Math.abs(mean), "W")} ${mean < 0 ? "below" : "above"} load on average`;
  const doubt = regime === "critical" ? ", which could be chance" : "";
  put("trend", has.supply && regime !== "unknown" ? `Over ${duration(status.observed_s)}, ${gap()}${doubt}.` : "");
}

function showOutlook(outlook, has) {
  const note = (title, detail) => make("li", "note", make("b", "warn", `${title}: `), `${detail}.`);
  const known = !outlook.detail && outlook.reserve_j !== null;
  const rows = !known ? [] : [
    pair(`Expect to buy in ${duration(outlook.horizon_s)}`, outlook.expected_deficit_j > 0 && outlook.expected_deficit_j < 36 ? "<\u00a00.01\u00a0Wh" : energy(outlook.expected_deficit_j)),
    pair("At most, 9 times in 10", energy(outlook.deficit_bounds_j["0.9"])),
    has.supply && pair("Chance of buying any", percent(outlook.deficit_probability)),
    has.battery && pair(`Charge for a ${digits(100 * outlook.risk)}% chance`, energy(outlook.reserve_j)),
  ];
  put("outlook", ...rows.filter(Boolean));
  put("method", (known && METHODS[outlook.method]?.(duration(outlook.observed_s))) || "");
  const caveats = outlook.caveats?.map(({ code, detail }) => note(CAVEATS[code] ?? code, detail));
  put("caveats", ...(caveats ?? [note("No outlook", outlook.detail)]));
}

function serverState({ taken_out, up, wanted, ready, running, foreign, max_concurrent }) {
  const others = foreign ? `, and ${count(foreign, "other request")}` : "";
  if (taken_out) return ["warn", "taken out"];
  if (!wanted) return ["", "may be off"];
  if (!up) return ["bad", "down"];
  if (!ready) return ["", "waking"];
  return ["", running || foreign ? `${running} of ${count(max_concurrent, "task")}${others}` : "idle"];
}

function showServers(servers) {
  $("servers-card").hidden = !servers.length;
  const mixed = servers.some((each) => each.model !== servers[0].model);
  const row = (server) => {
    const [tone, state] = serverState(server);
    const name = make("span", "", make("bdi", "", server.name), ...(mixed ? [" ", make("bdi", "note", server.model)] : []));
    const bar = fill(make("div", "bar", make("i")), Math.min((server.running + server.foreign) / server.max_concurrent, 1));
    return make("li", "", make("div", "pair", name, make("span", `note ${tone}`, `${state} · ${si(server.power_w, "W")}`)), bar);
  };
  put("servers", ...servers.map(row));
  put("servers-note", `${servers.filter((each) => each.running + each.foreign).length} of ${servers.length} busy`);
}

function showTasks({ models, unsettled_tasks, waiting_tasks, waiting_j, missed_deadlines }) {
  const total = models.reduce((sum, each) => sum + each.decisions, 0);
  const row = ({ model, decisions, booked_j }) => {
    const use = `${percent(decisions / total)} · ${count(decisions, "task")} · ${energy(booked_j)} booked`;
    const bar = fill(make("div", "bar", make("i")), decisions / total);
    return make("li", "", make("div", "pair", make("bdi", "", model), make("span", "note", use)), bar);
  };
  const empty = make("li", "note", "No task has started yet. Send one to POST /v1/dispatch, or try a quote below.");
  put("models", ...(total ? [...models].sort((a, b) => b.decisions - a.decisions).map(row) : [empty]));
  const [unsettled, waiting] = [unsettled_tasks, waiting_tasks].map((each) => each.toLocaleString("en"));
  const parts = [
    waiting_tasks && `${waiting} waiting, for about ${energy(waiting_j)}`,
    total && `${unsettled} running or not yet reported`,
    total && count(missed_deadlines, "missed deadline"),
  ];
  put("queue", parts.filter(Boolean).join(" · "));
}

function showGrid(grid) {
  const signals = Object.entries(grid.signals);
  $("grid-card").hidden = !signals.length;
  const now = (name, { value }) => (value === null ? make("span", "bad", "missing") : `${digits(value)}\u00a0${signalUnit(name, grid)}`);
  put("signals", ...signals.map(([name, signal]) => pair(SIGNALS[name], now(name, signal))));
  const notes = signals.flatMap(([name, { state, uncovered_j }]) => [
    state === "stale" && `The ${name} signal is out of date, so yesterday's stands in.`,
    uncovered_j && `${energy(uncovered_j)} was bought with no ${name} signal, and is left out of that total.`,
  ]);
  const basis = grid.carbon_basis && `Carbon is counted at the ${grid.carbon_basis} intensity.`;
  put("grid-note", [`Waiting tasks are timed to cut ${AIMS[grid.minimizing]}.`, basis, ...notes].filter(Boolean).join(" "));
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
