
const LEFT = 52;
let past = null;
let strips = [];

function shape(tag, attributes, text = "") {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  return node;
}

/** Round values that span the data and zero, in at most about `most` steps. */
function levels(values, most) {
  const [low, high] = [Math.min(0, ...values), Math.max(0, ...values)];
  const rough = (high - low || 1) / most;
  const decade = 10 ** Math.floor(Math.log10(rough));
  const step = decade * [1, 2, 5, 10].find((factor) => factor * decade * 1.001 >= rough);
  const [first, last] = [Math.floor(low / step), Math.max(Math.ceil(high / step - 0.001), low ? 0 : 1)];
  return Array.from({ length: last - first + 1 }, (_, index) => (first + index) * step);
}

/** Round times of the viewer's day, each with its label. */
function times(first, last, most) {
  const step = 60 * ([1, 5, 15, 30, 60, 180, 360, 720].find((each) => 60 * each * most >= last - first) ?? 1440);
  const found = [];
  for (let at = Math.ceil(first / 60) * 60; at <= last; at += 60) {
    const date = new Date(at * 1000);
    const second = 3600 * date.getHours() + 60 * date.getMinutes();
    const format = second ? { hour: "2-digit", minute: "2-digit", hourCycle: "h23" } : { month: "short", day: "numeric" };
    if (second % step === 0) found.push([at, date.toLocaleString([], format)]);
  }
  return found;
}

/** Each value is a mean between two edges. A null breaks the line. */
function paths(name, values, x, y) {
  const { edges } = past;
  let [line, area] = ["", ""];
  values.forEach((value, index) => {
    if (value === null) return;
    const [opens, closes] = [-1, 1].map((side) => (values[index + side] ?? null) === null);
    const [from, to, height] = [x(edges[index]), x(edges[index + 1]), y(value)];
    const middle = `L${(from + to) / 2},${height}${closes ? `H${to}` : ""}`;
    line += `${opens ? `M${from},${height}` : ""}${middle}`;
    area += `${opens ? `M${from},${y(0)}V${height}` : ""}${middle}${closes ? `V${y(0)}Z` : ""}`;
  });
  return [shape("path", { class: `area ${name}`, d: area }), shape("path", { class: `line ${name}`, d: line })];
}

function plot({ title, series, label, whole }, width, ticks, isMain) {
  const [top, bottom] = isMain ? [8, 190] : [6, 42];
  const height = bottom + (isMain ? 20 : 6);
  const marks = levels([whole ? 1 : 0, ...Object.values(series).flat()], 5);
  const [first, last] = [past.edges[0], past.edges.at(-1)];
  const x = (at) => LEFT + ((width - LEFT) * (at - first)) / (last - first);
  const y = (value) => bottom - ((bottom - top) * (value - marks[0])) / (marks.at(-1) - marks[0]);
  const svg = shape("svg", { width, height, role: "img", "aria-label": title });
  for (const mark of isMain ? marks : [marks[0], marks.at(-1)]) {
    svg.append(shape("line", { x1: LEFT, x2: width, y1: y(mark), y2: y(mark) }));
    svg.append(shape("text", { x: LEFT - 6, y: y(mark) + 4, "text-anchor": "end" }, label(mark)));
  }
  for (const [at, text] of ticks) {
    svg.append(shape("line", { x1: x(at), x2: x(at), y1: top, y2: bottom }));
    const anchor = x(at) > width - 20 ? "end" : "middle";
    if (isMain) svg.append(shape("text", { x: x(at), y: height - 4, "text-anchor": anchor }, text));
  }
  svg.append(...Object.entries(series).flatMap(([name, values]) => paths(name, values, x, y)));
  return isMain ? [svg] : [make("h3", "note", title), svg];
}

function drawChart() {
  const width = $("chart").clientWidth;
  if (!strips.length || !width) return put("chart");
  const ticks = times(past.edges[0], past.edges.at(-1), width / 75);
  put("chart", ...strips.flatMap((strip, index) => plot(strip, width, ticks, !index)));
}

function showHistory(history, status, has) {
  const empty = !history.edges?.length;
  const why = "The chart starts once a whole minute is accounted for. With no meter, the accounts run some minutes behind the clock.";
  put("chart-empty", history.detail ? `No history: ${history.detail}.` : why);
  $("chart-empty").hidden = !empty;
  $("legend").hidden = empty;
  put("chart-title", empty ? "History" : `The last ${duration(history.edges.at(-1) - history.edges[0])}`);
  [past, strips] = [history, []];
  if (empty) return drawChart();

  const differs = history.baseline_load_w.some((watts, index) => watts !== null && Math.abs(watts - history.load_w[index]) > 0.01);
  const series = {
    ...(has.supply && { supply: history.supply_w, bought: history.bought_w }),
    ...(differs && { baseline: history.baseline_load_w }),
    load: history.load_w,
  };
  for (const entry of $("legend").children) entry.hidden = !(entry.className in series);
  const signal = ([name, values]) => ({ title: `${SIGNALS[name]}, ${signalUnit(name, status.grid)}`, series: { signal: values }, label: digits });
  strips = [
    { title: "Supply, load and purchases over time", series, label: (watts) => si(watts, "W") },
    has.battery && { title: "Battery charge", series: { charge: history.battery_j.map((joules) => joules / 3600) }, label: (wh) => si(wh, "Wh") },
    history.waiting_tasks.some(Boolean) && { title: "Tasks waiting", series: { waiting: history.waiting_tasks }, label: short, whole: true },
    has.servers && { title: "Busy servers", series: { busy: history.busy_servers }, label: short, whole: true },
    ...Object.entries(history.signals).map(signal),
  ].filter(Boolean);
  drawChart();
}

new ResizeObserver(drawChart).observe($("plot"));
