// The overview's list of what needs attention. An item has a `tone`, a `text` and a `link`.

import { troubledDestinationsLink } from "./destinations.js";
import { h, link } from "./dom.js";
import { count, duration, number } from "./format.js";
import { toneOf } from "./parts.js";

/** Work that has waited for this long needs attention. */
const LATE_SECONDS = 300;
const MAX_SHOWN = 8;
const WORDS_BY_DESTINATION_STATE = {
  disabled: "is disabled",
  paused: "is paused",
  breaker_open: "keeps failing",
  unknown: "is known to no running worker",
};

export function attentionList(found) {
  const { stalls, pools, deadLetters, troubled, consumers, failed, waiting } = found;
  // Each of these functions returns null for what needs no attention.
  const items = [
    ...stalls.map(stallItem),
    ...pools.map(poolItem),
    deadLettersItem(deadLetters, "dead"),
    deadLettersItem(deadLetters, "held"),
    manyTroubledItem(troubled),
    ...troubled.destinations.map(destinationItem),
    ...consumers.map(consumerItem),
    failedRunsItem(failed),
    waitingRunsItem(waiting),
  ].filter((item) => item !== null);
  if (items.length === 0) {
    return h("p.card.all-well", h("span.dot.good"), "Nothing needs you right now.");
  }
  const bad = items.filter((item) => item.tone === "bad");
  const others = items.filter((item) => item.tone !== "bad");
  const shown = [...bad, ...others].slice(0, MAX_SHOWN);
  const hidden = items.length - shown.length;
  const more = hidden > 0 && h("li.quiet", `And ${number(hidden)} more.`);
  return h("ul.card.attention", shown.map(drawItem), more);
}

function drawItem(item) {
  return h("li", h(`span.dot.${item.tone}`), h("span", item.text), item.link);
}

function stallItem({ kind, worker, actor, pool, destination, dispatch_id, seconds, cause }) {
  const length = duration(seconds);
  if (kind === "failing") {
    const text = `The ${actor} of worker ${worker} has been failing for ${length}: ${cause}`;
    return { tone: "bad", text, link: null };
  }
  const subject = destination ? `${destination} in ${pool}` : "A waiting run";
  const what = kind === "busy" ? "has waited" : "has been stalled";
  return {
    tone: kind === "busy" ? "wary" : "bad",
    text: `${subject} ${what} for ${length}: ${cause}.`,
    link: dispatch_id && link(`/dispatches/${dispatch_id}`, "See the dispatch"),
  };
}

function poolItem({ pool, due, paused, workers, oldest_due_seconds }) {
  const backlog = link("/dispatches", "See the backlog", { pool, status: "queued" });
  if (paused) {
    return { tone: "wary", text: `The pool ${pool} is paused.`, link: backlog };
  }
  if (due > 0 && workers === 0) {
    const text = `No worker runs ${pool}, which has ${count(due, "dispatch")} due.`;
    return { tone: "bad", text, link: backlog };
  }
  if (oldest_due_seconds > LATE_SECONDS) {
    const text = `A dispatch in ${pool} has been due for ${duration(oldest_due_seconds)}.`;
    return { tone: "bad", text, link: backlog };
  }
  return null;
}

function deadLettersItem(groups, status) {
  const matching = groups.filter((group) => group.status === status);
  const total = matching.reduce((sum, group) => sum + group.count, 0);
  if (total === 0) {
    return null;
  }
  const text = `${count(total, "dispatch")} ${total === 1 ? "is" : "are"} ${status}.`;
  return { tone: toneOf(status), text, link: link("/dead-letters", "See why") };
}

/** Only one page of destinations is looked at, so this says when there are more. */
function manyTroubledItem({ destinations, has_more }) {
  if (!has_more) {
    return null;
  }
  const text = `Over ${count(destinations.length, "destination")} need attention.`;
  return { tone: "bad", text, link: troubledDestinationsLink() };
}

function destinationItem({ destination, state, due, scheduled, blocked, estimated }) {
  const words = WORDS_BY_DESTINATION_STATE[state];
  if (!words) {
    return null;
  }
  const backlog = count(due + scheduled + blocked, "dispatch");
  const text = `${destination} ${words}, with ${estimated ? "about " : ""}${backlog} waiting.`;
  return { tone: toneOf(state), text, link: troubledDestinationsLink() };
}

function consumerItem({ consumer, failures, stalled_seconds }) {
  const seeConsumers = link("/consumers", "See consumers");
  if (failures > 0) {
    return { tone: "bad", text: `The consumer ${consumer} is failing.`, link: seeConsumers };
  }
  if (stalled_seconds > LATE_SECONDS) {
    const text = `The consumer ${consumer} has not moved for ${duration(stalled_seconds)}.`;
    return { tone: "bad", text, link: seeConsumers };
  }
  return null;
}

function failedRunsItem(page) {
  if (page.runs.length === 0) {
    return null;
  }
  const text = `${countRuns(page)} ${page.runs.length === 1 ? "has" : "have"} failed.`;
  return { tone: "bad", text, link: link("/runs", "See runs", { status: "failed" }) };
}

function waitingRunsItem(page) {
  if (page.runs.length === 0) {
    return null;
  }
  const text = `${countRuns(page)} ${page.runs.length === 1 ? "is" : "are"} waiting for approval.`;
  return { tone: "wary", text, link: link("/approvals", "Decide") };
}

function countRuns({ runs, has_more }) {
  const onThisPage = count(runs.length, "run");
  return has_more ? `Over ${onThisPage}` : onThisPage;
}
