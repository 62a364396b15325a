// A run drawn as a graph. Consecutive steps go down the page, and parallel ones stand side by side.

import { h } from "./dom.js";
import { toneOf } from "./parts.js";

/** The state in which each kind of record leaves its step. */
const STATE_AFTER = {
  STEP_COMPLETED: "completed",
  STEP_SKIPPED: "skipped",
  STEP_FAILED: "failed",
  STEP_CANCELLED: "cancelled",
  RETRY_SCHEDULED: "retrying",
};
const WAITING_KINDS = ["sleep", "wait_for", "approval"];
const UNFINISHED_STATES = ["running", "waiting", "retrying"];
/** A step inside a for_each has a state for each item, and shows the one that comes first here. */
const STATES_BY_URGENCY = [
  "failed",
  "retrying",
  "running",
  "waiting",
  "cancelled",
  "completed",
  "skipped",
];

export function graph(run) {
  const states = statesByStepId(run);
  const onFailure =
    run.on_failure.length > 0 &&
    h("div.compensation", h("p.quiet", "On failure"), drawChain(run.on_failure, states));
  const attributes = { tabindex: 0, role: "group", "aria-label": "The flow's steps" };
  return h("div.card.graph", attributes, drawChain(run.steps, states), onFailure);
}

/** For each step that has begun, the state of each of its instances. A for_each makes many. */
function statesByStepId(run) {
  const byInstance = new Map();
  for (const record of run.history) {
    const state = stateAfter(record);
    if (state) {
      byInstance.set(record.payload.step, state);
    }
  }
  const byId = new Map();
  for (const [key, state] of byInstance) {
    // An instance's key ends with the id of its step.
    const id = key.split(".").at(-1);
    const isCutShort = run.status === "cancelled" && UNFINISHED_STATES.includes(state);
    if (!byId.has(id)) {
      byId.set(id, []);
    }
    byId.get(id).push(isCutShort ? "cancelled" : state);
  }
  return byId;
}

function stateAfter({ kind, payload }) {
  if (kind !== "STEP_STARTED") {
    return STATE_AFTER[kind];
  }
  return WAITING_KINDS.includes(payload.kind) ? "waiting" : "running";
}

function drawChain(steps, states) {
  const items = steps.map((step) => h("li", drawStep(step, states)));
  return h("ol.chain", items);
}

function drawStep(step, states) {
  const instances = states.get(step.id) ?? [];
  const state = STATES_BY_URGENCY.find((urgent) => instances.includes(urgent)) ?? "not begun";
  const tone = instances.length > 0 ? toneOf(state) : "unreached";
  const label = drawLabel(step, state, instances);
  if (step.steps.length === 0) {
    return h(`div.node.${tone}`, label);
  }
  if (step.kind === "parallel") {
    const branches = step.steps.map((branch) => h("li", drawChain([branch], states)));
    return h(`div.group.${tone}`, label, h("ul.branches", branches));
  }
  return h(`div.group.${tone}`, label, drawChain(step.steps, states));
}

function drawLabel(step, state, instances) {
  let text = `${step.kind.replace("_", " ")} · ${state}`;
  if (instances.length > 1) {
    const inState = instances.filter((instance) => instance === state);
    text += ` ${inState.length} of ${instances.length}`;
  }
  return h("div.label", h("strong", step.id), h("span", text));
}
