// The first page: what needs attention, then the pools, the workers and the schedules.

import { action } from "./action.js";
import { get, post, session } from "./api.js";
import { attentionList } from "./attention.js";
import { chart, series } from "./chart.js";
import { getTroubledDestinations } from "./destinations.js";
import { h, link } from "./dom.js";
import { compact, count, duration, number, relativeTime } from "./format.js";
import { badge, empty, heading, section } from "./parts.js";
import { column, table } from "./table.js";

const WORKER_COLUMNS = [
  column("Worker", (worker) => worker.name),
  column("Version", (worker) => worker.version),
  column("Pools", (worker) => worker.pools.join(", ")),
  column("Started", (worker) => relativeTime(worker.started_at)),
  column("Last seen", (worker) => relativeTime(worker.seen_at)),
];

const SCHEDULE_COLUMNS = [
  column("Event type", ({ event_type }) =>
    link("/events", event_type, { event_types: event_type }),
  ),
  column("Next slot", (schedule) => schedule.next_slot && relativeTime(schedule.next_slot)),
  column("State", (schedule) => badge(schedule.is_due ? "due" : "ok")),
];

export async function overviewView() {
  const [fleet, troubled, waiting, failed] = await Promise.all([
    getFleet(),
    getTroubledDestinations(),
    get("/runs", { approvals: true }),
    get("/runs", { status: "failed" }),
  ]);
  const { groups } = await get("/dispatches/dead-letters");
  const attention = attentionList({
    stalls: fleet?.stalls ?? [],
    pools: fleet?.pools ?? [],
    consumers: fleet?.consumers ?? [],
    deadLetters: groups,
    troubled,
    failed,
    waiting,
  });
  return [
    heading("Overview"),
    section("Needs attention", attention),
    fleet && fleetSections(fleet),
  ];
}

/** What spans all tenants, or null for a tenant's token, which may not see that. */
async function getFleet() {
  if (session.isTenant) {
    return null;
  }
  const [fleet, activity, { consumers }] = await Promise.all([
    get("/pools"),
    get("/pools/activity"),
    get("/consumers"),
  ]);
  return { ...fleet, activity, consumers };
}

function fleetSections({ pools, workers, schedules, activity }) {
  const poolCards = pools.map((pool) => poolCard(pool, activity));
  const workerTable =
    workers.length > 0
      ? table(WORKER_COLUMNS, workers)
      : empty("No worker is running", "Start one with outboxd run.");
  return [
    section("Pools", h("div.pools", poolCards)),
    section("Workers", workerTable),
    schedules.length > 0 && section("Schedules", table(SCHEDULE_COLUMNS, schedules)),
  ];
}

function poolCard(pool, activity) {
  const points = activity.points.filter((point) => point.pool === pool.pool);
  const seriesOf = (key) => series(points, activity.now, key);
  const status = h(
    "p",
    badge(poolState(pool)),
    " ",
    h("span.quiet", count(pool.workers, "worker")),
  );
  return h(
    "article.card.pool",
    h("div.pool-name", h("h3", pool.pool), status, pauseOrResume(pool)),
    throughputChart(seriesOf("sent_per_second"), seriesOf("failed_per_second")),
    backlogChart(seriesOf("due"), pool.due + pool.suspended),
    latencyChart(seriesOf("latency_seconds")),
  );
}

function poolState({ paused, stalled, workers }) {
  if (paused) {
    return "paused";
  }
  if (stalled > 0) {
    return "stalled";
  }
  return workers > 0 ? "ok" : "no_worker";
}

function pauseOrResume({ pool, paused }) {
  const verb = paused ? "resume" : "pause";
  const work = async () => {
    await post(`/pools/${encodeURIComponent(pool)}/${verb}`);
    return `${pool} is ${verb}d.`;
  };
  if (paused) {
    return action("Resume", work, { about: pool });
  }
  const question = `Pause all of ${pool}, on every worker?`;
  return action("Pause", work, { about: pool, question });
}

function throughputChart(sent, failed) {
  const perSecond = (value) => `${compact(value)}/s`;
  const failing = failed.at(-1) > 0 && h("span.error", ` · ${perSecond(failed.at(-1))} failing`);
  return chart({
    title: "Throughput",
    current: [perSecond(sent.at(-1)), failing],
    format: perSecond,
    lines: [
      { tone: "busy", values: sent },
      { tone: "bad", values: failed },
    ],
  });
}

/** The line ends with the backlog of this moment, in place of its oldest value. */
function backlogChart(due, current) {
  return chart({
    title: "Backlog",
    current: number(current),
    format: compact,
    lines: [{ tone: "wary", values: [...due.slice(1), current] }],
  });
}

function latencyChart(seconds) {
  const latest = seconds.at(-1);
  return chart({
    title: "Latency",
    current: latest > 0 ? duration(latest) : "–",
    format: duration,
    lines: [{ tone: "good", values: seconds }],
  });
}
