// The steps that wait for a person's decision.

import { get } from "./api.js";
import { h, link } from "./dom.js";
import { relativeTime } from "./format.js";
import { empty, heading } from "./parts.js";
import { runButton } from "./runs.js";
import { pager } from "./search.js";

export async function approvalsView(query) {
  const { runs, has_more } = await get("/runs", { ...query, approvals: true, limit: 50 });
  const last = runs.at(-1)?.run_id;
  const cards = runs.flatMap(approvalCards);
  return [
    heading("Approvals", "Runs that wait for a person."),
    cards.length > 0 ? cards : empty("Nothing waits for approval"),
    pager("/approvals", query, { hasMore: has_more, cursor: "before_id", last }),
  ];
}

/** A card for each of the run's steps that waits for approval. */
export function approvalCards(run) {
  const approvals = run.approvals ?? [];
  return approvals.map((approval) =>
    h("article.card.approval", summary(run, approval), buttons(run, approval)),
  );
}

function summary(run, { step, message, requested_at, until }) {
  const origin = [
    link(`/runs/${run.run_id}`, `${run.flow} ${run.run_id}`),
    ` · ${step} · `,
    link(`/events/${run.event_id}`, `event ${run.event_id}`),
    run.tenant_id && ` · ${run.tenant_id}`,
  ];
  const deadline = until && [" · times out ", relativeTime(until)];
  return h(
    "div",
    h("h3", message ?? `${run.flow} waits at ${step}`),
    h("p.quiet", origin),
    h("p.quiet", "Asked ", relativeTime(requested_at), deadline),
  );
}

function buttons(run, { step, until }) {
  const subject = `${step} of ${run.flow} ${run.run_id}`;
  const defer = { label: "Defer", verb: "defer", question: `Put the deadline of ${subject} off?` };
  const reject = { label: "Reject", verb: "reject", question: `Reject ${subject}?` };
  const approve = { label: "Approve", verb: "approve", question: `Approve ${subject}?` };
  return h(
    "div.actions",
    until && runButton(run, { ...defer, step }),
    runButton(run, { ...reject, step }),
    runButton(run, { ...approve, step, isPrimary: true }),
  );
}
