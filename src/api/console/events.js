// Searching events, one event with all that came of it, and an aggregate's timeline.

import { get, getExact } from "./api.js";
import { attempts, dispatchActions } from "./dispatches.js";
import { h, link } from "./dom.js";
import { count, exactly, when } from "./format.js";
import {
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

/** Past this many, an event's dispatches are only listed. */
const MAX_DETAILED = 20;

function aggregate({ aggregate_type, aggregate_id }) {
  return link("/timeline", `${aggregate_type}/${aggregate_id}`, { aggregate_type, aggregate_id });
}

export async function search(query) {
  const { id, ...filter } = query;
  if (id) {
    location.replace(`#/events/${encodeURIComponent(id)}`);
    return null;
  }
  const page = await getExact("/events/search", { ...filter, limit: 50 });
  const columns = [
    ["Event", (row) => link(`/events/${row.event_id}`, row.event_id)],
    [
      "Type",
      (row) => [
        link(`/events/${row.event_id}`, h("strong", row.event_type)),
        " ",
        row.tier === "audit" && badge("audit"),
      ],
    ],
    ["Aggregate", aggregate],
    ["Tenant", (row) => row.tenant_id],
    ["Recorded", (row) => when(row.recorded_at)],
    ["Payload", (row) => code(JSON.stringify(row.payload), 90), "wide"],
  ];
  const fields = [
    ["event_types", "Type", "order.*"],
    ["tenant_id", "Tenant", ""],
    ["correlation_id", "Correlation id", ""],
    ["since", "Since", "2h, or 2026-01-31"],
    ["until", "Until", ""],
    ["id", "Id or uid", ""],
  ];
  const advice =
    Object.keys(filter).length > 0
      ? "Try fewer filters. In a type, * matches anything."
      : "Publish one with outboxd publish.";
  return [
    heading("Events"),
    filters("/events", query, fields),
    page.events.length > 0 ? table(columns, page.events) : empty("No event matches", advice),
    pager("/events", query, page, "before_event_id", page.events.at(-1)?.event_id),
  ];
}

export async function event(_query, id) {
  const row = await getExact(`/events/${id}`);
  const [tree, { runs }] = await Promise.all([
    get(`/events/${row.event_id}/tree`),
    get("/runs", { event_id: row.event_id }),
  ]);
  const own = tree.events
    .find((node) => node.event_id === row.event_id)
    .dispatches.filter((one) => !(one.run_id && one.dispatch_type === "flow_run"));
  const detailed = await Promise.all(
    own.slice(0, MAX_DETAILED).map((one) => getExact(`/dispatches/${one.id}`)),
  );
  const object = (title, value) => Object.keys(value).length > 0 && section(title, json(value));
  const none =
    row.tier === "audit"
      ? "An audit event is never dispatched."
      : "No subscription matched it, or its dispatches are past their retention.";
  return [
    heading(row.event_type, `Event ${row.event_id}, version ${row.event_version}`),
    facts([
      ["Aggregate", [aggregate(row), ` #${row.aggregate_seq}`]],
      ["Tenant", row.tenant_id],
      ["Direction", row.direction ?? "none (audit)"],
      [
        "Actor",
        row.actor_name ??
          (row.actor_type === row.actor_id ? row.actor_id : `${row.actor_type} ${row.actor_id}`),
      ],
      ["Source", row.source],
      ["Occurred", exactly(row.occurred_at)],
      ["Recorded", exactly(row.recorded_at)],
      [
        "Correlation id",
        row.correlation_id &&
          link("/events", row.correlation_id, { correlation_id: row.correlation_id }),
      ],
      [
        "Runs",
        runs.length > 0 &&
          runs.map((run) =>
            h(
              "div",
              link(`/runs/${run.run_id}`, `${run.flow} ${run.run_id}`),
              " ",
              badge(run.status),
            ),
          ),
      ],
      ["Uid", code(row.uid)],
      ["Request id", code(row.request_id)],
      ["Trace", traceLink(row.traceparent?.slice(3, 35))],
    ]),
    section("Payload", json(row.payload)),
    object("Metadata", row.metadata),
    object("Actor metadata", row.actor_metadata),
    tree.events.length > 1 && section("Causes and effects", causes(tree, row.event_id)),
    section(
      "Dispatches",
      own.length > 0 ? detailed.map(delivery) : empty("It has no dispatch", none),
      own.length > MAX_DETAILED &&
        link("/dispatches", `See all ${own.length}`, { event_id: row.event_id }),
    ),
  ];
}

function delivery(row) {
  const title = h(
    "h3",
    link(`/dispatches/${row.id}`, row.destination),
    " ",
    badge(row.status),
    " ",
    h("span.quiet", row.subscription ?? row.step),
  );
  return h(
    "div.delivery",
    h("div.heading", title, h("div.actions", dispatchActions(row))),
    attempts(row),
  );
}

function causes({ events, is_cut }, current) {
  const lists = [h("ul.tree")];
  for (const node of events) {
    const dispatched =
      node.dispatches.length > 0 &&
      h("span.quiet", ` · ${count(node.dispatches.length, "dispatch")} `);
    const name =
      node.event_id === current
        ? h("strong", { "aria-current": "true" }, node.event_type)
        : link(`/events/${node.event_id}`, node.event_type);
    lists[node.depth + 1] = h("ul");
    const trouble = node.dispatches.some((one) => one.status === "dead") && badge("dead");
    lists[node.depth].append(
      h(
        "li",
        name,
        h("span.quiet", ` · event ${node.event_id}`),
        dispatched,
        trouble,
        lists[node.depth + 1],
      ),
    );
  }
  return h(
    "div.card.padded",
    lists[0],
    is_cut && h("p.quiet", "There are more than can be shown here."),
  );
}

export async function timeline(query) {
  const page = await getExact("/events/timeline", { ...query, limit: 100 });
  const entry = (row) =>
    h(
      "li",
      h("span.dot.busy"),
      h(
        "div",
        link(`/events/${row.event_id}`, h("strong", row.event_type)),
        h(
          "span.quiet",
          ` #${row.aggregate_seq} · `,
          exactly(row.recorded_at),
          ` · ${row.actor_name ?? row.actor_id}`,
        ),
      ),
      code(JSON.stringify(row.payload), 400),
    );
  return [
    heading(`${query.aggregate_type}/${query.aggregate_id}`, "Its events, oldest first."),
    page.events.length > 0
      ? h("ol.card.timeline", page.events.map(entry))
      : empty("This aggregate has no event"),
    pager("/timeline", query, page, "after_event_id", page.events.at(-1)?.event_id),
  ];
}
