// One dispatch, with its attempts.

import { action } from "./action.js";
import { getExact } from "./api.js";
import { cancel, retry } from "./dispatches.js";
import { h, link } from "./dom.js";
import { exactTime, relativeTime } from "./format.js";
import { badge, code, facts, heading, json, section, traceLink } from "./parts.js";
import { column, numberColumn, table, wideColumn } from "./table.js";

const CHANGEABLE_STATUSES = ["queued", "dead", "held"];

const ATTEMPT_COLUMNS = [
  numberColumn("Attempt", (attempt) => String(attempt.number)),
  column("Outcome", (attempt) => badge(attempt.outcome)),
  column("When", (attempt) => exactTime(attempt.endedAt)),
  wideColumn("Detail", (attempt) => code(attempt.detail, 1000)),
];

export async function dispatchView(id) {
  const dispatch = await getExact(`/dispatches/${id}`);
  const { event_id, run_id } = dispatch;
  const title = [`Dispatch ${dispatch.id} `, badge(dispatch.status)];
  return [
    heading(title, `to ${dispatch.destination}`, dispatchButtons(dispatch)),
    facts({
      Event: link(`/events/${event_id}`, `${dispatch.event_type} ${event_id}`),
      Run: run_id && link(`/runs/${run_id}`, `${run_id}, step ${dispatch.step}`),
      Subscription: dispatch.subscription,
      Tenant: dispatch.tenant_id,
      Pool: dispatch.pool,
      "Ordering key": dispatch.ordering_key,
      Created: exactTime(dispatch.created_at),
      "Next attempt": nextAttempt(dispatch),
      Finished: dispatch.finished_at && exactTime(dispatch.finished_at),
      Trace: traceLink(dispatch.trace_id),
    }),
    section("Attempts", attempts(dispatch)),
    section("Target", json(dispatch.target)),
  ];
}

function nextAttempt({ status, blocked, next_attempt_at }) {
  if (status !== "queued") {
    return null;
  }
  return blocked ? "after the earlier ones of its key" : relativeTime(next_attempt_at);
}

/** Whether the dispatch only wakes a run that has started, and delivers nothing. */
export function isSignal(dispatch) {
  return Boolean(dispatch.run_id) && dispatch.dispatch_type === "flow_run";
}

export function dispatchButtons(dispatch) {
  if (!CHANGEABLE_STATUSES.includes(dispatch.status) || isSignal(dispatch)) {
    return [];
  }
  const selection = { ids: [dispatch.id] };
  const about = `dispatch ${dispatch.id}`;
  const retryButton = action("Retry", () => retry(selection), {
    about,
    isPrimary: true,
    allowsTenant: true,
  });
  const cancelButton = action("Give up", () => cancel(selection), {
    question: `Cancel dispatch ${dispatch.id}? This cannot be undone.`,
    about,
    allowsTenant: true,
  });
  // A dead dispatch of a run is retried by retrying that run.
  const isDeadStep = dispatch.run_id && dispatch.status === "dead";
  return isDeadStep ? [cancelButton] : [retryButton, cancelButton];
}

/** A table of every attempt that has ended: those that failed, and the one that succeeded. */
export function attempts(dispatch) {
  const ended = dispatch.failed_attempts.map((failed) => ({
    number: failed.attempt,
    outcome: "failed",
    endedAt: failed.failed_at,
    detail: failed.error,
  }));
  if (dispatch.status === "sent") {
    ended.push({
      number: dispatch.attempts,
      outcome: "sent",
      endedAt: dispatch.finished_at,
      detail: dispatch.result && JSON.stringify(dispatch.result),
    });
  }
  if (ended.length === 0) {
    return h("p.quiet", dispatch.last_error ?? "No attempt has ended yet.");
  }
  return table(ATTEMPT_COLUMNS, ended);
}
