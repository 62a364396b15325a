// One run, with its steps and its history.

import { getExact } from "./api.js";
import { approvalCards } from "./approvals.js";
import { h, link } from "./dom.js";
import { exactTime, relativeTime } from "./format.js";
import { graph } from "./graph.js";
import { badge, code, facts, heading, section, traceLink } from "./parts.js";
import { runButton } from "./runs.js";

const MAX_RECORDS = 500;

/** The kinds of record that the history shows. `words` is given the record's payload. */
const RECORD_KINDS = {
  RUN_STARTED: { tone: "plain", words: () => "The run started" },
  STEP_STARTED: {
    tone: "busy",
    words: ({ attempt }) => (attempt > 1 ? `began attempt ${attempt}` : "began"),
  },
  STEP_COMPLETED: { tone: "good", words: () => "completed" },
  STEP_SKIPPED: { tone: "plain", words: () => "was skipped" },
  STEP_FAILED: { tone: "bad", words: () => "failed" },
  STEP_CANCELLED: { tone: "plain", words: () => "was cancelled" },
  RETRY_SCHEDULED: {
    tone: "wary",
    words: ({ attempt }) => `failed attempt ${attempt}, and will be tried again`,
  },
  APPROVAL_REQUESTED: { tone: "wary", words: () => "asked for approval" },
  APPROVAL_GRANTED: { tone: "good", words: ({ by }) => `was approved by ${by}` },
  APPROVAL_REJECTED: { tone: "bad", words: ({ by }) => `was rejected by ${by}` },
  APPROVAL_DEFERRED: { tone: "wary", words: ({ by }) => `was deferred by ${by}` },
  RUN_COMPLETED: { tone: "good", words: () => "The run completed" },
  RUN_FAILED: { tone: "bad", words: () => "The run failed" },
  RUN_CANCELLED: { tone: "plain", words: ({ by }) => `The run was cancelled by ${by}` },
  RUN_RETRIED: { tone: "busy", words: ({ by }) => `The run was retried by ${by}` },
};

export async function runView(id) {
  const run = await getExact(`/runs/${id}`);
  const title = [`${run.flow} `, badge(run.status)];
  return [
    heading(title, `Run ${run.run_id}, on version ${run.version}`, retryOrCancel(run)),
    approvalCards(run),
    facts({
      Event: link(`/events/${run.event_id}`, run.event_id),
      Tenant: run.tenant_id,
      Started: exactTime(run.started_at),
      "Last change": exactTime(run.updated_at),
      Error: run.error && [`${run.failed_step}: `, code(run.error, 1000)],
      Trace: traceLink(run.trace_id),
    }),
    h("div.split", section("Steps", graph(run)), section("History", history(run))),
  ];
}

function retryOrCancel(run) {
  if (run.status === "failed") {
    const question = `Go on with run ${run.run_id} from ${run.failed_step}?`;
    return runButton(run, { label: "Retry", verb: "retry", question, isPrimary: true });
  }
  if (run.status === "running" || run.status === "waiting") {
    const question = `End run ${run.run_id} where it stands?`;
    return runButton(run, { label: "Cancel the run", verb: "cancel", question });
  }
  return null;
}

function history(run) {
  const records = run.history.filter((record) => record.kind in RECORD_KINDS);
  const shown = records.slice(-MAX_RECORDS);
  const note = `The last ${MAX_RECORDS} records; outboxd runs show has all.`;
  return [
    records.length > shown.length && h("p.quiet", note),
    h("ol.card.timeline", shown.map(historyEntry)),
  ];
}

function historyEntry({ seq, kind, payload, recorded_at }) {
  const { tone, words } = RECORD_KINDS[kind];
  const isAboutStep = !kind.startsWith("RUN_");
  const sentence = [isAboutStep && h("strong", `${payload.step} `), words(payload)];
  return h(
    "li",
    h(`span.dot.${tone}`),
    h("div", h("small.quiet", relativeTime(recorded_at)), sentence),
    code(payload.error ?? payload.reason ?? payload.message),
    payload.output && foldedOutput(seq, payload.output),
  );
}

/** The id lets a refresh keep the output unfolded. */
function foldedOutput(seq, output) {
  const text = code(JSON.stringify(output), 5000);
  return h("details", { id: `record-${seq}` }, h("summary", "Output"), text);
}
