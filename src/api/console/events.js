// Searching for events, and an aggregate's timeline.

import { getExact } from "./api.js";
import { h, link } from "./dom.js";
import { exactTime, relativeTime } from "./format.js";
import { badge, code, empty, heading } from "./parts.js";
import { filters, pager } from "./search.js";
import { column, table, wideColumn } from "./table.js";

const FILTERS = [
  { name: "event_types", label: "Type", example: "order.*" },
  { name: "tenant_id", label: "Tenant" },
  { name: "correlation_id", label: "Correlation id" },
  { name: "since", label: "Since", example: "2h, or 2026-01-31" },
  { name: "until", label: "Until" },
  { name: "id", label: "Id or uid" },
];

const COLUMNS = [
  column("Event", (event) => link(`/events/${event.event_id}`, event.event_id)),
  column("Type", (event) => [typeLink(event), " ", event.tier === "audit" && badge("audit")]),
  column("Aggregate", aggregateLink),
  column("Tenant", (event) => event.tenant_id),
  column("Recorded", (event) => relativeTime(event.recorded_at)),
  wideColumn("Payload", (event) => code(JSON.stringify(event.payload), 90)),
];

export async function eventsView(query) {
  const { id, ...filter } = query;
  if (id) {
    location.replace(`#/events/${encodeURIComponent(id)}`);
    return null;
  }
  const { events, has_more } = await getExact("/events/search", { ...filter, limit: 50 });
  const last = events.at(-1)?.event_id;
  const isFiltered = Object.keys(filter).length > 0;
  const advice = isFiltered
    ? "Try fewer filters. In a type, * matches anything."
    : "Publish one with outboxd publish.";
  return [
    heading("Events"),
    filters("/events", query, FILTERS),
    events.length > 0 ? table(COLUMNS, events) : empty("No event matches", advice),
    pager("/events", query, { hasMore: has_more, cursor: "before_event_id", last }),
  ];
}

export async function timelineView(query) {
  const { events, has_more } = await getExact("/events/timeline", { ...query, limit: 100 });
  const last = events.at(-1)?.event_id;
  return [
    heading(`${query.aggregate_type}/${query.aggregate_id}`, "Its events, oldest first."),
    events.length > 0
      ? h("ol.card.timeline", events.map(timelineEntry))
      : empty("This aggregate has no event"),
    pager("/timeline", query, { hasMore: has_more, cursor: "after_event_id", last }),
  ];
}

function timelineEntry(event) {
  const actor = event.actor_name ?? event.actor_id;
  const details = [` #${event.aggregate_seq} · `, exactTime(event.recorded_at), ` · ${actor}`];
  return h(
    "li",
    h("span.dot.busy"),
    h("div", typeLink(event), h("span.quiet", details)),
    code(JSON.stringify(event.payload), 400),
  );
}

function typeLink(event) {
  return link(`/events/${event.event_id}`, h("strong", event.event_type));
}

/** A link to the timeline of the event's aggregate. */
export function aggregateLink({ aggregate_type, aggregate_id }) {
  return link("/timeline", `${aggregate_type}/${aggregate_id}`, { aggregate_type, aggregate_id });
}
