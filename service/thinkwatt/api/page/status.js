
const POLL_MS = 2000;
const HISTORY_MS = 30000;
let timer;
let latestPoll = 0;
let updatedAt = null;
let fetched = null;

/** The history grows by the minute, so most polls reuse it. */
async function historyFor(status) {
  const minute = Math.floor(status.settled_until / 60);
  if (fetched?.minute === minute && Date.now() - fetched.at < HISTORY_MS) return fetched.history;
  const history = await call("v1/history");
  fetched = { minute, at: Date.now(), history };
  return history;
}

/** What the site has. A battery with no limit is the default, so it counts only once it has held something. */
function partsOf({ sources, harvested_j, battery_capacity_j: capacity, estimate }, servers, history) {
  return {
    supply: harvested_j > 0 || sources.some((each) => each.measures === "supply"),
    battery: capacity === null ? estimate.battery_j > 0 || Boolean(history.battery_j?.some(Boolean)) : capacity > 0,
    servers: servers.length > 0,
  };
}

function show(status, outlook, history, catalog, { servers }) {
  const wasLocked = !$("unlock").hidden;
  $("unlock").hidden = true;
  $("content").hidden = false;
  $("forget").hidden = !key;
  if (wasLocked) $("title").focus();
  document.title = `${status.site} · thinkwatt`;
  const time = moment(status.now, "medium");
  const clock = status.clock === "replay" ? "Replay" : "Live";
  put("site", status.site);
  put("clock", [clock, status.now === null ? "not started" : time, `${status.policy} policy`].join(" · "));
  const refused = status.site_file_error;
  put("site-file", ...(refused ? [`The site file's latest edit was refused, so the one before it holds: ${refused}`] : []));
  const has = partsOf(status, servers, history);
  showTotals(status, has);
  showHistory(history, status, has);
  showNow(status, has);
  showOutlook(outlook, has);
  showServers(servers);
  showTasks(status);
  showGrid(status.grid);
  showSources(status.sources);
  showClasses(catalog.task_classes);
  // With no class and no model that the paper's law describes, every quote would be refused.
  $("quote").parentNode.hidden = !catalog.task_classes.length && catalog.models.every((model) => model.loss === null);
}

function lock(why) {
  keepKey("");
  latestPoll++;
  updatedAt = fetched = null;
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
    const optional = [call(`v1/outlook${query}`), historyFor(status)].map((answer) => answer.catch((problem) => problem));
    const answers = await Promise.all([status, ...optional, call("v1/models"), call("v1/servers")]);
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
