// One event, with all that came of it.

import { get, getExact } from "./api.js";
import { attempts, dispatchButtons, isSignal } from "./dispatch.js";
import { h, link } from "./dom.js";
import { aggregateLink } from "./events.js";
import { count, exactTime } from "./format.js";
import { badge, code, empty, facts, heading, json, section, traceLink } from "./parts.js";

/** How many of an event's dispatches are shown with their attempts. A link leads to the rest. */
const MAX_DETAILED = 20;

export async function eventView(id) {
  const event = await getExact(`/events/${id}`);
  const { event_id } = event;
  const [tree, { runs }] = await Promise.all([
    get(`/events/${event_id}/tree`),
    get("/runs", { event_id }),
  ]);
  const ownNode = tree.events.find((node) => node.event_id === event_id);
  const dispatches = ownNode.dispatches.filter((dispatch) => !isSignal(dispatch));
  return [
    heading(event.event_type, `Event ${event_id}, version ${event.event_version}`),
    eventFacts(event, runs),
    section("Payload", json(event.payload)),
    objectSection("Metadata", event.metadata),
    objectSection("Actor metadata", event.actor_metadata),
    tree.events.length > 1 && section("Causes and effects", causationTree(tree, event_id)),
    section("Dispatches", await deliveries(event, dispatches)),
  ];
}

function eventFacts(event, runs) {
  const { correlation_id } = event;
  // A traceparent is VERSION-TRACE-SPAN-FLAGS.
  const traceId = event.traceparent?.split("-")[1];
  return facts({
    Aggregate: [aggregateLink(event), ` #${event.aggregate_seq}`],
    Tenant: event.tenant_id,
    Direction: event.direction ?? "none (audit)",
    Actor: event.actor_name ?? unnamedActor(event),
    Source: event.source,
    Occurred: exactTime(event.occurred_at),
    Recorded: exactTime(event.recorded_at),
    "Correlation id": correlation_id && link("/events", correlation_id, { correlation_id }),
    Runs: runs.length > 0 && runs.map(runLine),
    Uid: code(event.uid),
    "Request id": code(event.request_id),
    Trace: traceLink(traceId),
  });
}

function unnamedActor({ actor_type, actor_id }) {
  return actor_type === actor_id ? actor_id : `${actor_type} ${actor_id}`;
}

function runLine({ run_id, flow, status }) {
  return h("div", link(`/runs/${run_id}`, `${flow} ${run_id}`), " ", badge(status));
}

/** A section for a JSON object, or false if the object is empty. */
function objectSection(title, object) {
  return Object.keys(object).length > 0 && section(title, json(object));
}

async function deliveries(event, dispatches) {
  if (dispatches.length === 0) {
    const why =
      event.tier === "audit"
        ? "An audit event is never dispatched."
        : "No subscription matched it, or its dispatches are past their retention.";
    return empty("It has no dispatch", why);
  }
  const requests = dispatches.slice(0, MAX_DETAILED).map(({ id }) => getExact(`/dispatches/${id}`));
  const detailed = await Promise.all(requests);
  const seeAll = link("/dispatches", `See all ${dispatches.length}`, { event_id: event.event_id });
  return [detailed.map(delivery), dispatches.length > MAX_DETAILED && seeAll];
}

function delivery(dispatch) {
  const title = h(
    "h3",
    link(`/dispatches/${dispatch.id}`, dispatch.destination),
    " ",
    badge(dispatch.status),
    " ",
    h("span.quiet", dispatch.subscription ?? dispatch.step),
  );
  const buttons = h("div.actions", dispatchButtons(dispatch));
  return h("div.delivery", h("div.heading", title, buttons), attempts(dispatch));
}

/** The API gives the tree's events depth first, each with its depth. */
function causationTree({ events, is_cut }, currentId) {
  const root = h("ul.tree");
  // For each depth, the list to which the next event of that depth belongs.
  const listAtDepth = [root];
  for (const node of events) {
    const effects = h("ul");
    listAtDepth[node.depth].append(h("li", treeLabel(node, currentId), effects));
    listAtDepth[node.depth + 1] = effects;
  }
  const more = is_cut && h("p.quiet", "There are more than can be shown here.");
  return h("div.card.padded", root, more);
}

function treeLabel({ event_id, event_type, dispatches }, currentId) {
  const name =
    event_id === currentId
      ? h("strong", { "aria-current": "true" }, event_type)
      : link(`/events/${event_id}`, event_type);
  return [
    name,
    h("span.quiet", ` · event ${event_id}`),
    dispatches.length > 0 && h("span.quiet", ` · ${count(dispatches.length, "dispatch")} `),
    dispatches.some((dispatch) => dispatch.status === "dead") && badge("dead"),
  ];
}
