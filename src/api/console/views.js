// All the views. A view is an async function from its address to the elements that it shows.

import { approvalsView } from "./approvals.js";
import { consumersView } from "./consumers.js";
import { deadLettersView } from "./dead-letters.js";
import { destinationsView } from "./destinations.js";
import { dispatchView } from "./dispatch.js";
import { dispatchesView } from "./dispatches.js";
import { eventView } from "./event.js";
import { eventsView, timelineView } from "./events.js";
import { overviewView } from "./overview.js";
import { empty } from "./parts.js";
import { runView } from "./run.js";
import { runsView } from "./runs.js";

/**
 * `list` is the view at #/PATH, and is given the query. `item` is the view at #/PATH/ID, and is
 * given the id. An entry without a `title` is not in the menu, and one that `spansTenants` is not
 * in a tenant's menu.
 */
export const VIEWS = [
  { path: "", title: "Overview", list: overviewView },
  { path: "destinations", title: "Destinations", list: destinationsView },
  { path: "dead-letters", title: "Dead letters", list: deadLettersView },
  { path: "dispatches", title: "Dispatches", list: dispatchesView, item: dispatchView },
  { path: "events", title: "Events", list: eventsView, item: eventView },
  { path: "runs", title: "Runs", list: runsView, item: runView },
  { path: "approvals", title: "Approvals", list: approvalsView },
  { path: "consumers", title: "Consumers", list: consumersView, spansTenants: true },
  { path: "timeline", list: timelineView },
];

/** The path, the id and the query in the page's address. */
export function currentAddress() {
  const withOneSlash = location.hash.slice(1).replace(/^\/*/, "/");
  const url = new URL(withOneSlash, location.origin);
  const [, path, id] = url.pathname.split("/");
  return { path, id, query: Object.fromEntries(url.searchParams) };
}

export async function renderView({ path, id, query }) {
  const view = VIEWS.find((view) => view.path === path);
  if (view && !id) {
    return view.list(query);
  }
  if (view?.item) {
    return view.item(id);
  }
  return empty("There is no such page", "Choose one from the menu.");
}
