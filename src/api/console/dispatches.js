// Dead letters, the list of dispatches, and one dispatch with its attempts.

import { get, getExact, post } from "./api.js";
import { h, link } from "./dom.js";
import { count, exactly, number, when } from "./format.js";
import {
  action,
  badge,
  code,
  empty,
  facts,
  filters,
  heading,
  json,
  pager,
  section,
  table,
  traceLink,
} from "./parts.js";

const STATUSES = ["queued", "processing", "sent", "dead", "held", "cancelled"];

/** Retries or cancels, a stretch at a time. */
async function act(verb, selection) {
  let [total, after_id] = [0, null];
  do {
    const outcome = await post(`/dispatches/${verb}`, { ...selection, after_id });
    [total, after_id] = [total + outcome.count, outcome.continue_after_id];
  } while (after_id);
  return `${count(total, "dispatch")} ${verb === "retry" ? "queued again" : "cancelled"}.`;
}

export async function deadLetters() {
  const { groups } = await get("/dispatches/dead-letters");
  const selection = ({ status, destination, cause }) => ({ status, destination, cause });
  const actions = (group) => {
    const [these, about] = [count(group.count, "dispatch"), `${group.destination}: ${group.cause}`];
    const question = `Send ${count(group.count - group.of_runs, "dispatch")} to ${group.destination} again?`;
    return h(
      "div.actions",
      group.of_runs > 0 && link("/runs", "Retry their runs", { status: "failed" }),
      group.count > group.of_runs &&
        action("Retry", () => act("retry", selection(group)), {
          about,
          question,
          isPrimary: true,
          isOwn: true,
        }),
      action("Give up", () => act("cancel", selection(group)), {
        about,
        isOwn: true,
        question: `Cancel ${these} to ${group.destination}? This cannot be undone.`,
      }),
    );
  };
  const columns = [
    ["Cause", (group) => code(group.cause), "wide"],
    ["Destination", (group) => group.destination],
    ["Status", (group) => badge(group.status)],
    ["Dispatches", (group) => link("/dispatches", number(group.count), selection(group)), "number"],
    ["", actions, "end"],
  ];
  const retryAll = action("Retry all dead", () => act("retry", { status: "dead" }), {
    question: "Send every dead dispatch again?",
  });
  return [
    heading(
      "Dead letters",
      "What ran out of attempts or was held, by cause. Mend the cause, then retry.",
      groups.length > 1 && retryAll,
    ),
    groups.length > 0
      ? table(columns, groups)
      : empty(
          "There are no dead letters",
          "Everything has been delivered, or is still on its way.",
        ),
  ];
}

export async function dispatches(query) {
  const page = await get("/dispatches", { ...query, limit: 50 });
  const columns = [
    ["Dispatch", (row) => link(`/dispatches/${row.id}`, row.id)],
    ["Status", (row) => badge(row.status)],
    ["Destination", (row) => row.destination],
    ["Event", (row) => link(`/events/${row.event_id}`, row.event_type)],
    ["Attempts", (row) => number(row.attempts), "number"],
    ["Created", (row) => when(row.created_at)],
    ["Last error", (row) => code(row.last_error, 120), "wide"],
  ];
  const fields = [
    ["status", "Status", STATUSES],
    ["destination", "Destination", "webhook:billing"],
    ["pool", "Pool", "events_outbound"],
    ["tenant_id", "Tenant", ""],
  ];
  return [
    heading("Dispatches", query.cause && ["With the cause ", code(query.cause)]),
    filters("/dispatches", query, fields),
    page.dispatches.length > 0 ? table(columns, page.dispatches) : empty("No dispatch matches"),
    pager("/dispatches", query, page, "before_id", page.dispatches.at(-1)?.id),
  ];
}

export function dispatchActions(row) {
  const isOpen =
    ["queued", "dead", "held"].includes(row.status) &&
    !(row.run_id && row.dispatch_type === "flow_run");
  const [selection, about] = [{ ids: [row.id] }, `dispatch ${row.id}`];
  return [
    isOpen &&
      !(row.run_id && row.status === "dead") &&
      action("Retry", () => act("retry", selection), { about, isPrimary: true, isOwn: true }),
    isOpen &&
      action("Give up", () => act("cancel", selection), {
        about,
        isOwn: true,
        question: `Cancel dispatch ${row.id}? This cannot be undone.`,
      }),
  ];
}

/** Every attempt, the one that worked included. */
export function attempts(row) {
  const all = row.failed_attempts.map((failed) => ({
    ...failed,
    at: failed.failed_at,
    outcome: "failed",
  }));
  if (row.status === "sent") {
    all.push({
      attempt: row.attempts,
      at: row.finished_at,
      outcome: "sent",
      error: row.result && JSON.stringify(row.result),
    });
  }
  const columns = [
    ["Attempt", (attempt) => String(attempt.attempt), "number"],
    ["Outcome", (attempt) => badge(attempt.outcome)],
    ["When", (attempt) => exactly(attempt.at)],
    ["Detail", (attempt) => code(attempt.error, 1000), "wide"],
  ];
  return all.length > 0
    ? table(columns, all)
    : h("p.quiet", row.last_error ?? "No attempt has ended yet.");
}

export async function dispatch(_query, id) {
  const row = await getExact(`/dispatches/${id}`);
  return [
    heading(
      [`Dispatch ${row.id} `, badge(row.status)],
      `to ${row.destination}`,
      dispatchActions(row),
    ),
    facts([
      ["Event", link(`/events/${row.event_id}`, `${row.event_type} ${row.event_id}`)],
      ["Run", row.run_id && link(`/runs/${row.run_id}`, `${row.run_id}, step ${row.step}`)],
      ["Subscription", row.subscription],
      ["Tenant", row.tenant_id],
      ["Pool", row.pool],
      ["Ordering key", row.ordering_key],
      ["Created", exactly(row.created_at)],
      [
        "Next attempt",
        row.status === "queued" &&
          (row.blocked ? "after the earlier ones of its key" : when(row.next_attempt_at)),
      ],
      ["Finished", row.finished_at && exactly(row.finished_at)],
      ["Trace", traceLink(row.trace_id)],
    ]),
    section("Attempts", attempts(row)),
    section("Target", json(row.target)),
  ];
}
