// The dead and held dispatches, grouped by destination and cause.

import { action } from "./action.js";
import { get } from "./api.js";
import { cancel, retry } from "./dispatches.js";
import { h, link } from "./dom.js";
import { count, number } from "./format.js";
import { badge, code, empty, heading } from "./parts.js";
import { actionsColumn, column, numberColumn, table, wideColumn } from "./table.js";

const COLUMNS = [
  wideColumn("Cause", (group) => code(group.cause)),
  column("Destination", (group) => group.destination),
  column("Status", (group) => badge(group.status)),
  numberColumn("Dispatches", (group) =>
    link("/dispatches", number(group.count), selectionOf(group)),
  ),
  actionsColumn(buttons),
];

export async function deadLettersView() {
  const { groups } = await get("/dispatches/dead-letters");
  const subtitle = "What ran out of attempts or was held, by cause. Mend the cause, then retry.";
  const retryAll = action("Retry all dead", () => retry({ status: "dead" }), {
    question: "Send every dead dispatch again?",
  });
  return [
    heading("Dead letters", subtitle, groups.length > 1 && retryAll),
    groups.length > 0
      ? table(COLUMNS, groups)
      : empty(
          "There are no dead letters",
          "Everything has been delivered, or is still on its way.",
        ),
  ];
}

function selectionOf({ status, destination, cause }) {
  return { status, destination, cause };
}

function buttons(group) {
  const selection = selectionOf(group);
  const about = `${group.destination}: ${group.cause}`;
  // A dispatch of a run is retried by retrying that run.
  const retryable = group.count - group.of_runs;
  const retryButton = action("Retry", () => retry(selection), {
    question: `Send ${count(retryable, "dispatch")} to ${group.destination} again?`,
    about,
    isPrimary: true,
    allowsTenant: true,
  });
  const all = count(group.count, "dispatch");
  const cancelButton = action("Give up", () => cancel(selection), {
    question: `Cancel ${all} to ${group.destination}? This cannot be undone.`,
    about,
    allowsTenant: true,
  });
  return h(
    "div.actions",
    group.of_runs > 0 && link("/runs", "Retry their runs", { status: "failed" }),
    retryable > 0 && retryButton,
    cancelButton,
  );
}
