// Consumers, with their lag.

import { action } from "./action.js";
import { get, post } from "./api.js";
import { h, link } from "./dom.js";
import { duration, number } from "./format.js";
import { badge, code, dash, empty, heading } from "./parts.js";
import { pager } from "./search.js";
import { actionsColumn, column, numberColumn, table, wideColumn } from "./table.js";

const COLUMNS = [
  column("Consumer", (row) => h("strong", row.consumer)),
  column("Kind", (row) => row.kind),
  column("State", (row) => badge(row.state)),
  numberColumn("Lag", (row) => number(row.lag_events)),
  numberColumn("Oldest unread", (row) => (row.lag_events > 0 ? duration(row.lag_seconds) : dash())),
  wideColumn("Error", lastError),
  actionsColumn(buttons),
];

export async function consumersView(query) {
  const { consumers, held_back_by, has_more } = await get("/consumers", query);
  const last = consumers.at(-1)?.consumer;
  return [
    heading("Consumers", "Readers of the ledger, each with a cursor of its own."),
    held_back_by.length > 0 && h("ul.card.attention", held_back_by.map(openTransaction)),
    consumers.length > 0
      ? table(COLUMNS, consumers)
      : empty("There is no consumer", "A Rust worker or consumer_read in SQL makes one."),
    pager("/consumers", query, { hasMore: has_more, cursor: "after", last }),
  ];
}

function lastError({ failed_event_id, last_error }) {
  if (!failed_event_id) {
    return code(last_error);
  }
  return [link(`/events/${failed_event_id}`, `event ${failed_event_id}`), ": ", code(last_error)];
}

/** A transaction that has published and not ended, and so holds every cursor back. */
function openTransaction({ after_event_id, pid, prepared_as, role_name, application_name }) {
  const identity = pid ? `process ${pid}` : `prepared as ${prepared_as}`;
  const who = [identity, role_name, application_name].filter(Boolean).join(", ");
  const text = `No cursor can pass event ${after_event_id} until an open transaction ends (${who}).`;
  return h("li", h("span.dot.wary"), h("span", text));
}

function buttons({ consumer, failed_event_id }) {
  const skip =
    failed_event_id &&
    action("Skip", () => reset(consumer, { after_event_id: failed_event_id }), {
      question: `Have ${consumer} pass over event ${failed_event_id}?`,
      about: consumer,
    });
  const restart = action("Restart", () => reset(consumer, {}), {
    question: `Have ${consumer} read the whole ledger again?`,
    about: consumer,
  });
  return h("div.actions", skip, restart);
}

async function reset(consumer, body) {
  const cursor = await post(`/consumers/${encodeURIComponent(consumer)}/reset`, body);
  return `${consumer} goes on after event ${cursor.last_event_id}.`;
}
