// The small pieces that views are made of.

import { session } from "./api.js";
import { h } from "./dom.js";
import { truncate } from "./format.js";

const MAX_JSON_CHARACTERS = 200_000;

/** A tone is a CSS class that sets a colour. These are the states that have each tone. */
const STATES_BY_TONE = {
  good: ["ok", "sent", "completed", "approved"],
  bad: [
    "dead",
    "failed",
    "failing",
    "disabled",
    "breaker_open",
    "no_worker",
    "stalled",
    "unknown",
    "rejected",
  ],
  wary: [
    "held",
    "paused",
    "pool_paused",
    "throttled",
    "recovering",
    "held_back",
    "waiting",
    "retrying",
    "due",
  ],
  busy: ["processing", "running"],
};

export function toneOf(state) {
  for (const [tone, states] of Object.entries(STATES_BY_TONE)) {
    if (states.includes(state)) {
      return tone;
    }
  }
  return "plain";
}

export function badge(state) {
  return h(`span.badge.${toneOf(state)}`, state.replaceAll("_", " "));
}

export function heading(title, subtitle, ...actions) {
  const titles = h("div", h("h1", title), subtitle && h("p.quiet", subtitle));
  return h("div.heading", titles, h("div.actions", actions));
}

export function section(title, ...content) {
  return h("section", h("h2", title), content);
}

/** What a view shows in place of a list that has nothing in it. */
export function empty(title, advice) {
  return h("div.card.empty", h("strong", title), advice && h("p.quiet", advice));
}

/** What a cell shows in place of a value that does not apply. */
export function dash() {
  return h("span.quiet", "–");
}

/** Shows an object's names and values. A name without a value is left out. */
export function facts(valuesByName) {
  const known = Object.entries(valuesByName).filter(([, value]) => value);
  const items = known.map(([name, value]) => h("div", h("dt", name), h("dd", value)));
  return h("dl.card.facts", items);
}

export function json(value) {
  const text = truncate(JSON.stringify(value, null, 2), MAX_JSON_CHARACTERS);
  return h("pre.card", { tabindex: 0 }, text);
}

/** Text in a fixed-width font, or null if there is no text. */
export function code(text, maxLength = 300) {
  return text ? h("code", truncate(text, maxLength)) : null;
}

/** A trace's id. It links to the trace if the configuration says where traces are shown. */
export function traceLink(id) {
  const template = session.caller.trace_url;
  if (!id || !template) {
    return code(id);
  }
  const href = template.replace("{trace_id}", id);
  return h("a", { href, rel: "noreferrer", target: "_blank" }, code(id));
}
