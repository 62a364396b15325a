// Numbers, spans and times, for people.

import { h } from "./dom.js";

const whole = new Intl.NumberFormat("en");
const short = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });
const UNITS = [
  ["d", 86400],
  ["h", 3600],
  ["min", 60],
  ["s", 1],
];

export const number = (value) => whole.format(value);
export const compact = (value) => short.format(Math.round(value * 100) / 100);

export function count(value, one) {
  return `${number(value)} ${one}${value === 1 ? "" : one.endsWith("ch") ? "es" : "s"}`;
}

export function span(seconds) {
  const [unit, size] = UNITS.find(([, size]) => seconds >= size) ?? ["ms", 0.001];
  const value = seconds / size;
  return `${value < 10 ? Number(value.toFixed(1)) : Math.round(value)} ${unit}`;
}

/** How long ago, or how soon. The exact time is its title. */
export function when(text) {
  const seconds = (Date.now() - Date.parse(text)) / 1000;
  const rough = span(Math.abs(seconds)).replace(/\.\d/, "");
  const words = Math.abs(seconds) < 2 ? "just now" : seconds > 0 ? `${rough} ago` : `in ${rough}`;
  return h("time", { datetime: text, title: text }, words);
}

export function exactly(text) {
  return h("time", { datetime: text }, `${text.slice(0, 19).replace("T", " ")} UTC`);
}

export function cut(text, length) {
  return text.length > length ? `${text.slice(0, length)}…` : text;
}
