// Consumers, with their lag.

import { get, post } from "./api.js";
import { h, link } from "./dom.js";
import { number, span } from "./format.js";
import { action, badge, code, empty, heading, pager, table } from "./parts.js";

export async function consumers(query) {
  const page = await get("/consumers", query);
  const columns = [
    ["Consumer", (row) => h("strong", row.consumer)],
    ["Kind", (row) => row.kind],
    ["State", (row) => badge(row.state)],
    ["Lag", (row) => number(row.lag_events), "number"],
    [
      "Oldest unread",
      (row) => (row.lag_events > 0 ? span(row.lag_seconds) : h("span.quiet", "–")),
      "number",
    ],
    [
      "Error",
      (row) => [
        row.failed_event_id && [
          link(`/events/${row.failed_event_id}`, `event ${row.failed_event_id}`),
          ": ",
        ],
        code(row.last_error),
      ],
      "wide",
    ],
    ["", actions, "end"],
  ];
  return [
    heading("Consumers", "Readers of the ledger, each with a cursor of its own."),
    page.held_back_by.length > 0 && h("ul.card.attention", page.held_back_by.map(obstacle)),
    page.consumers.length > 0
      ? table(columns, page.consumers)
      : empty("There is no consumer", "A Rust worker or consumer_read in SQL makes one."),
    pager("/consumers", query, page, "after", page.consumers.at(-1)?.consumer),
  ];
}

function obstacle({ after_event_id, pid, prepared_as, role_name, application_name }) {
  const who = [pid ? `process ${pid}` : `prepared as ${prepared_as}`, role_name, application_name]
    .filter(Boolean)
    .join(", ");
  return h(
    "li",
    h("span.dot.wary"),
    h(
      "span",
      `No cursor can pass event ${after_event_id} until an open transaction ends (${who}).`,
    ),
  );
}

function actions({ consumer, failed_event_id }) {
  const reset = (label, body, question) => {
    const work = async () =>
      `${consumer} goes on after event ${(await post(`/consumers/${encodeURIComponent(consumer)}/reset`, body)).last_event_id}.`;
    return action(label, work, { question, about: consumer });
  };
  return h(
    "div.actions",
    failed_event_id &&
      reset(
        "Skip",
        { after_event_id: failed_event_id },
        `Have ${consumer} pass over event ${failed_event_id}?`,
      ),
    reset("Restart", {}, `Have ${consumer} read the whole ledger again?`),
  );
}
