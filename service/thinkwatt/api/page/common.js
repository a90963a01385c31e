"use strict";

const TIMEOUT_MS = 8000;
const KEY_ITEM = `thinkwatt key ${location.pathname}`;
const $ = (id) => document.getElementById(id);

// A browser may forbid storage; the key then lasts until the page is reloaded.
let key = "";
try {
  key = sessionStorage.getItem(KEY_ITEM) ?? "";
} catch {}

function keepKey(value) {
  key = value;
  try {
    if (value) sessionStorage.setItem(KEY_ITEM, value);
    else sessionStorage.removeItem(KEY_ITEM);
  } catch {}
}

/** The JSON of an answer, or a rejection with a problem document. Paths are relative, to suit a proxy. */
async function call(path, body) {
  const request = { headers: {}, cache: "no-store", signal: AbortSignal.timeout(TIMEOUT_MS) };
  // A header is bytes, and the service reads a key as UTF-8.
  if (key) request.headers.Authorization = `Bearer ${String.fromCharCode(...new TextEncoder().encode(key))}`;
  if (body) {
    Object.assign(request, { method: "POST", body: JSON.stringify(body) });
    request.headers["Content-Type"] = "application/json";
  }
  const response = await fetch(path, request).catch(() => {
    throw { detail: "the service does not answer" };
  });
  const content = await response.json().catch(() => null);
  if (response.ok && content) return content;
  throw content?.code ? content : { detail: `an unexpected answer came back (HTTP ${response.status})` };
}

/** Strings become text nodes, so no name or message is ever read as markup. */
function make(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children);
  return node;
}

/** What has not changed is left alone, which keeps a selection and spares a screen reader. */
function put(id, ...children) {
  const target = $(id);
  const fresh = target.cloneNode(false);
  fresh.append(...children);
  if (!fresh.isEqualNode(target)) target.replaceChildren(...fresh.childNodes);
}

function fill(bar, share) {
  bar.firstChild.style.width = `${(100 * share).toFixed(1)}%`;
  return bar;
}

const digits = (value) => value.toLocaleString("en", { maximumSignificantDigits: 3 }).replace("-", "−");
const count = (value, noun) => `${value.toLocaleString("en")} ${noun}${value === 1 ? "" : "s"}`;
const short = (value) => value.toLocaleString("en", { notation: "compact" });
const grams = (value) => (Math.abs(value) < 1e6 ? si(value, "g") : si(value / 1e6, "t"));
const moment = (at, timeStyle = "short") => new Date(at * 1000).toLocaleString([], { dateStyle: "medium", timeStyle });
const sentence = (text) => `${text[0].toUpperCase()}${text.slice(1)}.`;

function si(value, unit) {
  if (Math.abs(value) < 1e-6) return `0\u00a0${unit}`;
  const rounded = Number(value.toPrecision(3));
  const step = Math.min(Math.max(Math.floor(Math.log10(Math.abs(rounded)) / 3), 0), 5);
  return `${digits(rounded / 1000 ** step)}\u00a0${["", "k", "M", "G", "T", "P"][step]}${unit}`;
}

function energy(joules) {
  const wh = joules / 3600;
  if (Math.abs(wh) < 1e-6) return "0\u00a0kWh";
  if (Math.abs(wh) < 99.95) return `${digits(wh)}\u00a0Wh`;
  return Math.abs(wh) < 1e7 ? `${digits(wh / 1000)}\u00a0kWh` : si(wh, "Wh");
}

function money(amount, currency) {
  const places = Math.abs(amount) < 1 ? { maximumSignificantDigits: 2 } : { minimumFractionDigits: 2, maximumFractionDigits: 2 };
  return `${amount.toLocaleString("en", places).replace("-", "−")}\u00a0${currency ?? "in money"}`;
}

function percent(share) {
  if (share > 0 && share < 0.001) return "<\u00a00.1%";
  return share < 1 && share > 0.999 ? ">\u00a099.9%" : `${Number((100 * share).toFixed(1))}%`;
}

function duration(seconds) {
  const units = [[172800, 86400, "days"], [3600, 3600, "h"], [120, 60, "min"], [-Infinity, 1, "s"]];
  const [, size, unit] = units.find(([least]) => seconds >= least);
  return `${Number((seconds / size).toFixed(1))}\u00a0${unit}`;
}
