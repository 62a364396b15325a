// The first page: what needs attention, then the pools and the workers.

import { get, post, session } from "./api.js";
import { chart, series } from "./chart.js";
import { allDestinations } from "./destinations.js";
import { h, link } from "./dom.js";
import { compact, count, number, span, when } from "./format.js";
import { action, badge, empty, heading, section, table, toneOf } from "./parts.js";

const LATE_SECONDS = 300;
const MAX_SHOWN = 8;
const TROUBLES = {
  disabled: "is disabled",
  paused: "is paused",
  breaker_open: "keeps failing",
  unknown: "is known to no running worker",
};

export async function overview() {
  const ofFleet = (path) => (session.caller.tenant_id ? {} : get(path));
  const [
    { pools = [], workers, schedules = [] },
    activity,
    { consumers = [] },
    destinations,
    waiting,
    failed,
  ] = await Promise.all([
    ofFleet("/pools"),
    ofFleet("/pools/activity"),
    ofFleet("/consumers"),
    allDestinations(),
    get("/runs", { approvals: true }),
    get("/runs", { status: "failed" }),
  ]);
  const { groups } = await get("/dispatches/dead-letters");
  const items = [
    ...poolTroubles(pools, workers),
    ...["dead", "held"].map((status) => stopped(groups, status)),
    ...destinations.filter((row) => TROUBLES[row.state]).map(destinationTrouble),
    ...consumers
      .filter((row) => row.failures > 0 || row.stalled_seconds > LATE_SECONDS)
      .map(consumerTrouble),
    runsTrouble(failed, "bad", "failed", "/runs", { status: "failed" }),
    runsTrouble(waiting, "wary", "waiting for approval", "/approvals"),
  ].filter(Boolean);
  return [
    heading("Overview"),
    section("Needs attention", attention(items)),
    workers &&
      section(
        "Pools",
        h(
          "div.pools",
          pools.map((row) => pool(row, activity)),
        ),
      ),
    workers && section("Workers", workerTable(workers)),
    schedules.length > 0 && section("Schedules", scheduleTable(schedules)),
  ];
}

function attention(items) {
  if (items.length === 0) {
    return h("p.card.all-well", h("span.dot.good"), "Nothing needs you right now.");
  }
  items.sort(([one], [other]) => (other === "bad") - (one === "bad"));
  const item = ([tone, text, target]) => h("li", h(`span.dot.${tone}`), h("span", text), target);
  const rest =
    items.length > MAX_SHOWN && h("li.quiet", `And ${number(items.length - MAX_SHOWN)} more.`);
  return h("ul.card.attention", items.slice(0, MAX_SHOWN).map(item), rest);
}

function poolTroubles(pools, workers) {
  const trouble = ({ pool, due, paused, workers, oldest_due_seconds }) => {
    const backlog = link("/dispatches", "See the backlog", { pool, status: "queued" });
    if (paused) {
      return ["wary", `The pool ${pool} is paused.`, backlog];
    } else if (due > 0 && workers === 0) {
      return ["bad", `No worker runs ${pool}, which has ${count(due, "dispatch")} due.`, backlog];
    }
    return (
      oldest_due_seconds > LATE_SECONDS && [
        "bad",
        `A dispatch in ${pool} has been due for ${span(oldest_due_seconds)}.`,
        backlog,
      ]
    );
  };
  return workers ? pools.map(trouble) : [];
}

function stopped(groups, status) {
  const total = groups
    .filter((group) => group.status === status)
    .reduce((sum, group) => sum + group.count, 0);
  return (
    total > 0 && [
      toneOf(status),
      `${count(total, "dispatch")} ${total === 1 ? "is" : "are"} ${status}.`,
      link("/dead-letters", "See why"),
    ]
  );
}

function destinationTrouble({ destination, state, due, scheduled, blocked }) {
  const text = `${destination} ${TROUBLES[state]}, with ${count(due + scheduled + blocked, "dispatch")} waiting.`;
  return [toneOf(state), text, link("/destinations", "See destinations")];
}

function consumerTrouble({ consumer, failures, stalled_seconds }) {
  const text = failures > 0 ? "is failing" : `has not moved for ${span(stalled_seconds)}`;
  return ["bad", `The consumer ${consumer} ${text}.`, link("/consumers", "See consumers")];
}

function runsTrouble({ runs, has_more }, tone, what, path, parameters) {
  const verb = what === "failed" ? ["has", "have"] : ["is", "are"];
  const text = `${has_more ? "Over " : ""}${count(runs.length, "run")} ${verb[Number(runs.length > 1)]} ${what}.`;
  return (
    runs.length > 0 && [tone, text, link(path, tone === "bad" ? "See runs" : "Decide", parameters)]
  );
}

function pool(row, { points, now }) {
  const own = points.filter((point) => point.pool === row.pool);
  const [sent, failed, due, latency] = [
    "sent_per_second",
    "failed_per_second",
    "due",
    "latency_seconds",
  ].map((key) => series(own, now, key));
  const [rate, verb] = [(value) => `${compact(value)}/s`, row.paused ? "resume" : "pause"];
  const toggle = async () => {
    await post(`/pools/${encodeURIComponent(row.pool)}/${verb}`);
    return `${row.pool} is ${verb}d.`;
  };
  const question = !row.paused && `Pause all of ${row.pool}, on every worker?`;
  const failing = failed.at(-1) > 0 && h("span.error", ` · ${rate(failed.at(-1))} failing`);
  return h(
    "article.card.pool",
    h(
      "div.pool-name",
      h("h3", row.pool),
      h(
        "p",
        badge(row.paused ? "paused" : row.workers > 0 ? "ok" : "no_worker"),
        " ",
        h("span.quiet", count(row.workers, "worker")),
      ),
      action(row.paused ? "Resume" : "Pause", toggle, { question, about: row.pool }),
    ),
    chart("Throughput", [rate(sent.at(-1)), failing], rate, ["busy", sent], ["bad", failed]),
    chart("Backlog", number(row.due + row.suspended), compact, [
      "wary",
      [...due.slice(1), row.due + row.suspended],
    ]),
    chart("Latency", latency.at(-1) > 0 ? span(latency.at(-1)) : "–", span, ["good", latency]),
  );
}

function workerTable(workers) {
  const columns = [
    ["Worker", (row) => row.name],
    ["Version", (row) => row.version],
    ["Pools", (row) => row.pools.join(", ")],
    ["Started", (row) => when(row.started_at)],
    ["Last seen", (row) => when(row.seen_at)],
  ];
  return workers.length > 0
    ? table(columns, workers)
    : empty("No worker is running", "Start one with outboxd run.");
}

function scheduleTable(schedules) {
  const columns = [
    ["Event type", (row) => link("/events", row.event_type, { event_types: row.event_type })],
    ["Next slot", (row) => row.next_slot && when(row.next_slot)],
    ["State", (row) => badge(row.is_due ? "due" : "ok")],
  ];
  return table(columns, schedules);
}
