
// The service keeps no series, so the chart holds what this page has seen.
const MOST_SAMPLES = 450;
const samples = [];

function sample({ now, estimate }) {
  if (now === null || now < samples.at(-1)?.at) samples.length = 0;
  if (now === samples.at(-1)?.at) samples.pop();
  if (now !== null) samples.push({ at: now, supply: estimate.supply_w, load: estimate.load_w });
  samples.splice(0, samples.length - MOST_SAMPLES);
  drawChart();
}

function shape(tag, attributes, text = "") {
  const node = document.createElementNS($("chart").namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  return node;
}

function drawChart() {
  $("chart-empty").hidden = samples.length > 1;
  if (samples.length < 2) return put("chart");
  const { clientWidth: right, clientHeight: height } = $("plot");
  const [left, top, bottom] = [48, 14, height - 18];
  const peak = Math.max(1, ...samples.flatMap((each) => [each.supply, each.load]));
  const decade = 10 ** Math.floor(Math.log10(peak / 4));
  const step = decade * [1, 2, 5, 10].find((factor) => factor * decade * 4.001 >= peak);
  const steps = Math.ceil(peak / step);
  const [first, span] = [samples[0].at, samples.at(-1).at - samples[0].at];
  const x = (at) => left + ((right - left) * (at - first)) / span;
  const y = (watts) => bottom - ((bottom - top) * watts) / (steps * step);
  const points = (series) => samples.map((each) => `${x(each.at)},${y(each[series])}`).join(" ");
  const grid = Array.from({ length: steps + 1 }, (_, index) => index * step).flatMap((watts) => [
    shape("line", { x1: left, x2: right, y1: y(watts), y2: y(watts) }),
    shape("text", { x: left - 6, y: y(watts) + 4, "text-anchor": "end" }, si(watts, "W")),
  ]);
  put(
    "chart",
    ...grid,
    shape("text", { x: left, y: height - 2 }, `${duration(span)} ago`),
    shape("text", { x: right, y: height - 2, "text-anchor": "end" }, "now"),
    shape("polygon", { class: "supply", points: `${left},${bottom} ${points("supply")} ${right},${bottom}` }),
    shape("polyline", { class: "supply", points: points("supply") }),
    shape("polyline", { class: "load", points: points("load") }),
  );
}

new ResizeObserver(drawChart).observe($("plot"));
