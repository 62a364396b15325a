// The list of dispatches, and retrying or cancelling a selection of them.

import { get, post } from "./api.js";
import { link } from "./dom.js";
import { count, number, relativeTime } from "./format.js";
import { badge, code, empty, heading } from "./parts.js";
import { filters, pager } from "./search.js";
import { column, numberColumn, table, wideColumn } from "./table.js";

const STATUSES = ["queued", "processing", "sent", "dead", "held", "cancelled"];

const FILTERS = [
  { name: "status", label: "Status", choices: STATUSES },
  { name: "destination", label: "Destination", example: "webhook:billing" },
  { name: "pool", label: "Pool", example: "events_outbound" },
  { name: "tenant_id", label: "Tenant" },
];

const COLUMNS = [
  column("Dispatch", (row) => link(`/dispatches/${row.id}`, row.id)),
  column("Status", (row) => badge(row.status)),
  column("Destination", (row) => row.destination),
  column("Event", (row) => link(`/events/${row.event_id}`, row.event_type)),
  numberColumn("Attempts", (row) => number(row.attempts)),
  column("Created", (row) => relativeTime(row.created_at)),
  wideColumn("Last error", (row) => code(row.last_error, 120)),
];

export async function dispatchesView(query) {
  const { dispatches, has_more } = await get("/dispatches", { ...query, limit: 50 });
  const last = dispatches.at(-1)?.id;
  return [
    heading("Dispatches", query.cause && ["With the cause ", code(query.cause)]),
    filters("/dispatches", query, FILTERS),
    dispatches.length > 0 ? table(COLUMNS, dispatches) : empty("No dispatch matches"),
    pager("/dispatches", query, { hasMore: has_more, cursor: "before_id", last }),
  ];
}

export async function retry(selection) {
  const total = await postInBatches("/dispatches/retry", selection);
  return `${count(total, "dispatch")} queued again.`;
}

export async function cancel(selection) {
  const total = await postInBatches("/dispatches/cancel", selection);
  return `${count(total, "dispatch")} cancelled.`;
}

/** Each request changes one batch, and says where the next starts. Returns how many changed. */
async function postInBatches(path, selection) {
  let total = 0;
  let afterId = null;
  do {
    const outcome = await post(path, { ...selection, after_id: afterId });
    total += outcome.count;
    afterId = outcome.continue_after_id;
  } while (afterId);
  return total;
}
