// Destinations, with their health.

import { get, post } from "./api.js";
import { h, link } from "./dom.js";
import { count, number, span } from "./format.js";
import { action, badge, code, empty, heading, pager, table } from "./parts.js";

const PAGE = 1000;

/** The first page; those past it show on their own view. */
export async function allDestinations() {
  return (await get("/destinations", { limit: PAGE })).destinations;
}

export async function destinations(query) {
  const page = await get("/destinations", { after: query.after, limit: PAGE });
  const last = page.destinations.at(-1)?.destination;
  const rows = page.destinations.sort(
    (one, other) => (one.state === "ok") - (other.state === "ok") || other.dead - one.dead,
  );
  const counted = (status, value) => (row) =>
    value(row) > 0
      ? link("/dispatches", number(value(row)), { destination: row.destination, status })
      : h("span.quiet", "0");
  const columns = [
    ["Destination", (row) => h("strong", row.destination)],
    [
      "Health",
      (row) => [
        badge(row.state),
        " ",
        code(row.disabled_reason),
        row.stuck_keys > 0 && h("span.error", count(row.stuck_keys, "stuck key")),
      ],
    ],
    ["Due", counted("queued", (row) => row.due), "number"],
    ["In flight", counted("processing", (row) => row.in_flight), "number"],
    ["For later", counted("queued", (row) => row.scheduled + row.blocked), "number"],
    ["Dead", counted("dead", (row) => row.dead), "number"],
    ["Held", counted("held", (row) => row.held), "number"],
    [
      "Oldest due",
      (row) => (row.oldest_due_seconds ? span(row.oldest_due_seconds) : h("span.quiet", "–")),
      "number",
    ],
    ["", toggle, "end"],
  ];
  return [
    heading("Destinations", "A paused destination keeps its backlog, and spends no attempts."),
    rows.length > 0
      ? table(columns, rows)
      : empty(
          "There is no destination yet",
          "Add an endpoint to the configuration and apply it, or make one through the API.",
        ),
    pager("/destinations", query, page, "after", last),
  ];
}

function toggle({ destination, state }) {
  const [label, verb] = ["paused", "disabled"].includes(state)
    ? ["Resume", "resume"]
    : ["Pause", "pause"];
  const work = async () => {
    await post(`/destinations/${encodeURIComponent(destination)}/${verb}`);
    return `${destination} is ${verb}d.`;
  };
  return action(label, work, { about: destination, isOwn: state === "disabled" });
}
