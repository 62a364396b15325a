// Destinations, with their health.

import { action } from "./action.js";
import { get, post } from "./api.js";
import { h, link } from "./dom.js";
import { count, duration, number } from "./format.js";
import { badge, code, dash, empty, heading } from "./parts.js";
import { pager } from "./search.js";
import { actionsColumn, column, numberColumn, table } from "./table.js";

const PAGE_SIZE = 1000;

const COLUMNS = [
  column("Destination", (row) => h("strong", row.destination)),
  column("Health", health),
  numberColumn("Due", (row) => dispatchesLink(row, "queued", row.due)),
  numberColumn("In flight", (row) => dispatchesLink(row, "processing", row.in_flight)),
  numberColumn("For later", (row) => dispatchesLink(row, "queued", row.scheduled + row.blocked)),
  numberColumn("Dead", (row) => dispatchesLink(row, "dead", row.dead)),
  numberColumn("Held", (row) => dispatchesLink(row, "held", row.held)),
  numberColumn("Oldest due", oldestDue),
  actionsColumn(pauseOrResume),
];

/** The page of destinations that follows the one named `after`, or else the first page. */
export function getDestinations(after) {
  return get("/destinations", { after, limit: PAGE_SIZE });
}

export async function destinationsView(query) {
  const { destinations, has_more } = await getDestinations(query.after);
  // The next page starts after the last in the API's order, so this is read before sorting.
  const last = destinations.at(-1)?.destination;
  destinations.sort(troubledFirst);
  const advice = "Add an endpoint to the configuration and apply it, or make one through the API.";
  return [
    heading("Destinations", "A paused destination keeps its backlog, and spends no attempts."),
    destinations.length > 0
      ? table(COLUMNS, destinations)
      : empty("There is no destination yet", advice),
    pager("/destinations", query, { hasMore: has_more, cursor: "after", last }),
  ];
}

/** Those that are not ok come first, and among equals those with the most dead dispatches. */
function troubledFirst(one, other) {
  const byState = Number(one.state === "ok") - Number(other.state === "ok");
  return byState !== 0 ? byState : other.dead - one.dead;
}

function health({ state, disabled_reason, stuck_keys }) {
  const stuck = stuck_keys > 0 && h("span.error", count(stuck_keys, "stuck key"));
  return [badge(state), " ", code(disabled_reason), stuck];
}

function dispatchesLink({ destination }, status, total) {
  if (total === 0) {
    return h("span.quiet", "0");
  }
  return link("/dispatches", number(total), { destination, status });
}

function oldestDue({ oldest_due_seconds }) {
  return oldest_due_seconds ? duration(oldest_due_seconds) : dash();
}

function pauseOrResume({ destination, state }) {
  const isStopped = state === "paused" || state === "disabled";
  const verb = isStopped ? "resume" : "pause";
  const work = async () => {
    await post(`/destinations/${encodeURIComponent(destination)}/${verb}`);
    return `${destination} is ${verb}d.`;
  };
  const options = { about: destination, allowsTenant: state === "disabled" };
  return action(isStopped ? "Resume" : "Pause", work, options);
}
