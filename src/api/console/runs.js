// Runs, one run with its history, and the inbox of approvals.

import { get, getExact, post } from "./api.js";
import { h, link } from "./dom.js";
import { exactly, when } from "./format.js";
import { graph } from "./graph.js";
import {
  action,
  badge,
  code,
  empty,
  facts,
  filters,
  heading,
  pager,
  section,
  table,
  traceLink,
} from "./parts.js";

const STATUSES = ["running", "waiting", "completed", "failed", "cancelled"];
const MAX_RECORDS = 500;
/** Each record's tone, and its words. */
const RECORDS = {
  RUN_STARTED: ["plain", () => "The run started"],
  STEP_STARTED: ["busy", ({ attempt }) => (attempt > 1 ? `began attempt ${attempt}` : "began")],
  STEP_COMPLETED: ["good", () => "completed"],
  STEP_SKIPPED: ["plain", () => "was skipped"],
  STEP_FAILED: ["bad", () => "failed"],
  STEP_CANCELLED: ["plain", () => "was cancelled"],
  RETRY_SCHEDULED: ["wary", ({ attempt }) => `failed attempt ${attempt}, and will be tried again`],
  APPROVAL_REQUESTED: ["wary", () => "asked for approval"],
  APPROVAL_GRANTED: ["good", ({ by }) => `was approved by ${by}`],
  APPROVAL_REJECTED: ["bad", ({ by }) => `was rejected by ${by}`],
  APPROVAL_DEFERRED: ["wary", ({ by }) => `was deferred by ${by}`],
  RUN_COMPLETED: ["good", () => "The run completed"],
  RUN_FAILED: ["bad", () => "The run failed"],
  RUN_CANCELLED: ["plain", ({ by }) => `The run was cancelled by ${by}`],
  RUN_RETRIED: ["busy", ({ by }) => `The run was retried by ${by}`],
};

function order(run, label, question, { step, isPrimary } = {}) {
  const work = async (reason) => {
    const { status } = await post(`/runs/${run.run_id}/${label.split(" ")[0].toLowerCase()}`, {
      step,
      reason: reason || null,
    });
    return `Done. Run ${run.run_id} is ${status}.`;
  };
  return action(label, work, {
    question,
    field: "Reason (optional)",
    about: [step, `run ${run.run_id}`].filter(Boolean).join(" of "),
    isPrimary,
  });
}

function approval(run, { step, message, requested_at, until }) {
  const subject = `${step} of ${run.flow} ${run.run_id}`;
  return h(
    "article.card.approval",
    h(
      "div",
      h("h3", message ?? `${run.flow} waits at ${step}`),
      h(
        "p.quiet",
        link(`/runs/${run.run_id}`, `${run.flow} ${run.run_id}`),
        ` · ${step} · `,
        link(`/events/${run.event_id}`, `event ${run.event_id}`),
        run.tenant_id && ` · ${run.tenant_id}`,
      ),
      h("p.quiet", "Asked ", when(requested_at), until && [" · times out ", when(until)]),
    ),
    h(
      "div.actions",
      until && order(run, "Defer", `Put the deadline of ${subject} off?`, { step }),
      order(run, "Reject", `Reject ${subject}?`, { step }),
      order(run, "Approve", `Approve ${subject}?`, { step, isPrimary: true }),
    ),
  );
}

export async function approvals(query) {
  const page = await get("/runs", { ...query, approvals: true, limit: 50 });
  const cards = page.runs.flatMap((run) => run.approvals.map((one) => approval(run, one)));
  return [
    heading("Approvals", "Runs that wait for a person."),
    cards.length > 0 ? cards : empty("Nothing waits for approval"),
    pager("/approvals", query, page, "before_id", page.runs.at(-1)?.run_id),
  ];
}

export async function runs(query) {
  const page = await get("/runs", { ...query, limit: 50 });
  const columns = [
    ["Run", (row) => link(`/runs/${row.run_id}`, row.run_id)],
    ["Flow", (row) => link(`/runs/${row.run_id}`, h("strong", row.flow))],
    ["Status", (row) => badge(row.status)],
    ["Tenant", (row) => row.tenant_id],
    ["Started", (row) => when(row.started_at)],
    [
      "At",
      (row) =>
        row.error
          ? [`${row.failed_step}: `, code(row.error, 120)]
          : row.current_steps.slice(0, 4).join(", "),
      "wide",
    ],
  ];
  return [
    heading("Runs"),
    filters("/runs", query, [
      ["status", "Status", STATUSES],
      ["flow", "Flow", ""],
      ["tenant_id", "Tenant", ""],
    ]),
    page.runs.length > 0
      ? table(columns, page.runs)
      : empty(
          "No run matches",
          "A run starts when an event matches a subscription that has a flow.",
        ),
    pager("/runs", query, page, "before_id", page.runs.at(-1)?.run_id),
  ];
}

export async function run(_query, id) {
  const row = await getExact(`/runs/${id}`);
  const records = row.history.filter(({ kind }) => RECORDS[kind]);
  const actions = [
    row.status === "failed" &&
      order(row, "Retry", `Go on with run ${id} from ${row.failed_step}?`, { isPrimary: true }),
    ["running", "waiting"].includes(row.status) &&
      order(row, "Cancel the run", `End run ${id} where it stands?`),
  ];
  const earlier =
    records.length > MAX_RECORDS &&
    h("p.quiet", `The last ${MAX_RECORDS} records; outboxd runs show has all.`);
  return [
    heading(
      [`${row.flow} `, badge(row.status)],
      `Run ${row.run_id}, on version ${row.version}`,
      actions,
    ),
    (row.approvals ?? []).map((one) => approval(row, one)),
    facts([
      ["Event", link(`/events/${row.event_id}`, row.event_id)],
      ["Tenant", row.tenant_id],
      ["Started", exactly(row.started_at)],
      ["Last change", exactly(row.updated_at)],
      ["Error", row.error && [`${row.failed_step}: `, code(row.error, 1000)]],
      ["Trace", traceLink(row.trace_id)],
    ]),
    h(
      "div.split",
      section("Steps", graph(row)),
      section("History", earlier, h("ol.card.timeline", records.slice(-MAX_RECORDS).map(record))),
    ),
  ];
}

function record({ seq, kind, payload, recorded_at }) {
  const [tone, words] = RECORDS[kind];
  const step = !kind.startsWith("RUN_") && h("strong", `${payload.step} `);
  const output =
    payload.output &&
    h(
      "details",
      { id: `record-${seq}` },
      h("summary", "Output"),
      code(JSON.stringify(payload.output), 5000),
    );
  return h(
    "li",
    h(`span.dot.${tone}`),
    h("div", h("small.quiet", when(recorded_at)), step, words(payload)),
    code(payload.error ?? payload.reason ?? payload.message),
    output,
  );
}
