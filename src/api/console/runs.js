// The list of runs, and the buttons that act on a run.

import { action } from "./action.js";
import { get, post } from "./api.js";
import { h, link } from "./dom.js";
import { relativeTime } from "./format.js";
import { badge, code, empty, heading } from "./parts.js";
import { filters, pager } from "./search.js";
import { column, table, wideColumn } from "./table.js";

const STATUSES = ["running", "waiting", "completed", "failed", "cancelled"];
const MAX_LISTED_STEPS = 4;

const FILTERS = [
  { name: "status", label: "Status", choices: STATUSES },
  { name: "flow", label: "Flow" },
  { name: "tenant_id", label: "Tenant" },
];

const COLUMNS = [
  column("Run", (run) => link(`/runs/${run.run_id}`, run.run_id)),
  column("Flow", (run) => link(`/runs/${run.run_id}`, h("strong", run.flow))),
  column("Status", (run) => badge(run.status)),
  column("Tenant", (run) => run.tenant_id),
  column("Started", (run) => relativeTime(run.started_at)),
  wideColumn("At", currentPlace),
];

export async function runsView(query) {
  const { runs, has_more } = await get("/runs", { ...query, limit: 50 });
  const last = runs.at(-1)?.run_id;
  const advice = "A run starts when an event matches a subscription that has a flow.";
  return [
    heading("Runs"),
    filters("/runs", query, FILTERS),
    runs.length > 0 ? table(COLUMNS, runs) : empty("No run matches", advice),
    pager("/runs", query, { hasMore: has_more, cursor: "before_id", last }),
  ];
}

function currentPlace(run) {
  if (run.error) {
    return [`${run.failed_step}: `, code(run.error, 120)];
  }
  return run.current_steps.slice(0, MAX_LISTED_STEPS).join(", ");
}

/** A button that asks `question` and for a reason, and then posts to /runs/ID/VERB. */
export function runButton({ run_id }, { label, verb, question, step, isPrimary }) {
  const work = async (reason) => {
    const { status } = await post(`/runs/${run_id}/${verb}`, { step, reason: reason || null });
    return `Done. Run ${run_id} is ${status}.`;
  };
  const about = step ? `${step} of run ${run_id}` : `run ${run_id}`;
  return action(label, work, { question, field: "Reason (optional)", about, isPrimary });
}
