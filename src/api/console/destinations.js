// Destinations, with their health.

import { action } from "./action.js";
import { get, post } from "./api.js";
import { h, link } from "./dom.js";
import { count, duration, number } from "./format.js";
import { badge, code, dash, empty, heading } from "./parts.js";
import { filters, pager } from "./search.js";
import { actionsColumn, column, numberColumn, table } from "./table.js";

const PAGE_SIZE = 200;
const TROUBLED = "troubled";

const FILTERS = [
  { name: "prefix", label: "Name starts with", example: "webhook:billing" },
  { name: "health", label: "Health", choices: [TROUBLED] },
  { name: "tenant_id", label: "Tenant" },
];

const COLUMNS = [
  column("Destination", (row) => h("strong", row.destination)),
  column("Health", health),
  numberColumn("Due", (row) => dispatchesLink(row, "queued", ["due"])),
  numberColumn("In flight", (row) => dispatchesLink(row, "processing", ["in_flight"])),
  numberColumn("For later", (row) => dispatchesLink(row, "queued", ["scheduled", "blocked"])),
  numberColumn("Dead", (row) => dispatchesLink(row, "dead", ["dead"])),
  numberColumn("Held", (row) => dispatchesLink(row, "held", ["held"])),
  numberColumn("Oldest due", oldestDue),
  actionsColumn(pauseOrResume),
];

/** The first page of the destinations that need attention. */
export function getTroubledDestinations() {
  return get("/destinations", { troubled: true, limit: PAGE_SIZE });
}

export function troubledDestinationsLink() {
  return link("/destinations", "See destinations", { health: TROUBLED });
}

export async function destinationsView(query) {
  const { after, prefix, tenant_id } = query;
  const troubled = query.health === TROUBLED;
  const parameters = { after, prefix, tenant_id, troubled, limit: PAGE_SIZE };
  const { destinations, has_more } = await get("/destinations", parameters);
  // The next page starts after the last in the API's order, so this is read before sorting.
  const last = destinations.at(-1)?.destination;
  destinations.sort(troubledFirst);
  const advice = "Add an endpoint to the configuration and apply it, or make one through the API.";
  const isFiltered = Boolean(prefix || tenant_id || troubled);
  const nothing = isFiltered
    ? empty("No destination matches")
    : empty("There is no destination yet", advice);
  const hasEstimates = destinations.some((row) => row.estimated);
  return [
    heading("Destinations", "A paused destination keeps its backlog, and spends no attempts."),
    filters("/destinations", query, FILTERS),
    destinations.length > 0 ? table(COLUMNS, destinations) : nothing,
    hasEstimates && h("p.quiet", "The queue is large, so a count with ~ is an estimate."),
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

/** The sum of the row's counts that have these names, as a link to those dispatches. */
function dispatchesLink(row, status, names) {
  const total = names.reduce((sum, name) => sum + row[name], 0);
  const isEstimate = names.some((name) => row.estimated?.includes(name));
  const text = isEstimate ? `~${number(total)}` : number(total);
  if (total === 0) {
    return h("span.quiet", text);
  }
  return link("/dispatches", text, { destination: row.destination, status });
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
