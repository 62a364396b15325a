// Numbers, durations and times, written for people.

import { h } from "./dom.js";

const FULL = new Intl.NumberFormat("en");
const COMPACT = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

/** From the largest to the smallest. */
const UNITS = [
  { name: "d", seconds: 86400 },
  { name: "h", seconds: 3600 },
  { name: "min", seconds: 60 },
  { name: "s", seconds: 1 },
  { name: "ms", seconds: 0.001 },
];

/** Such as 12,345. */
export function number(value) {
  return FULL.format(value);
}

/** Such as 12.3K. */
export function compact(value) {
  return COMPACT.format(Math.round(value * 100) / 100);
}

/** Such as "1 dispatch" and "2 dispatches". */
export function count(value, noun) {
  if (value === 1) {
    return `1 ${noun}`;
  }
  const ending = noun.endsWith("ch") ? "es" : "s";
  return `${number(value)} ${noun}${ending}`;
}

/** Such as "2.5 min". */
export function duration(seconds) {
  const unit = UNITS.find((unit) => seconds >= unit.seconds) ?? UNITS.at(-1);
  const value = seconds / unit.seconds;
  const rounded = value < 10 ? Number(value.toFixed(1)) : Math.round(value);
  return `${rounded} ${unit.name}`;
}

/** How long ago a time was, or how soon it will be. The exact time is the element's title. */
export function relativeTime(text) {
  const secondsAgo = (Date.now() - Date.parse(text)) / 1000;
  return h("time", { datetime: text, title: text }, relativeWords(secondsAgo));
}

function relativeWords(secondsAgo) {
  const distance = Math.abs(secondsAgo);
  if (distance < 2) {
    return "just now";
  }
  const withoutFraction = duration(distance).replace(/\.\d/, "");
  return secondsAgo > 0 ? `${withoutFraction} ago` : `in ${withoutFraction}`;
}

/** Such as "2026-01-31 12:00:00 UTC". */
export function exactTime(text) {
  const toTheSecond = text.slice(0, 19).replace("T", " ");
  return h("time", { datetime: text }, `${toTheSecond} UTC`);
}

export function truncate(text, length) {
  return text.length > length ? `${text.slice(0, length)}…` : text;
}
