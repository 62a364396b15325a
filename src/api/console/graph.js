// A run drawn as a graph: steps in turn go down the page, and parallel ones stand side by side.

import { h } from "./dom.js";
import { toneOf } from "./parts.js";

const STATES = {
  STEP_COMPLETED: "completed",
  STEP_SKIPPED: "skipped",
  STEP_FAILED: "failed",
  STEP_CANCELLED: "cancelled",
  RETRY_SCHEDULED: "retrying",
};
const WAITS = ["sleep", "wait_for", "approval"];
/** Of several items, the first of these that any is in stands for all. */
const URGENCY = ["failed", "retrying", "running", "waiting", "cancelled", "completed", "skipped"];

/** By a step's id: the state of each of its instances, of which a for_each makes many. */
function statesOf({ history, status }) {
  const byKey = new Map();
  for (const { kind, payload } of history) {
    const state =
      kind === "STEP_STARTED"
        ? WAITS.includes(payload.kind)
          ? "waiting"
          : "running"
        : STATES[kind];
    if (state) {
      byKey.set(payload.step, state);
    }
  }
  const byId = new Map();
  for (const [key, state] of byKey) {
    const id = key.split(".").at(-1);
    const isCutShort = status === "cancelled" && ["running", "waiting", "retrying"].includes(state);
    byId.set(id, byId.get(id) ?? []);
    byId.get(id).push(isCutShort ? "cancelled" : state);
  }
  return byId;
}

export function graph(run) {
  const states = statesOf(run);
  const draw = (step) => {
    const all = states.get(step.id) ?? [];
    const state = URGENCY.find((one) => all.includes(one)) ?? "not begun";
    const share =
      all.length > 1 ? ` ${all.filter((one) => one === state).length} of ${all.length}` : "";
    const label = h(
      "div.label",
      h("strong", step.id),
      h("span", `${step.kind.replace("_", " ")} · ${state}${share}`),
    );
    const tone = all.length > 0 ? toneOf(state) : "unreached";
    if (step.steps.length === 0) {
      return h("li", h(`div.node.${tone}`, label));
    }
    const inner =
      step.kind === "parallel"
        ? h(
            "ul.branches",
            step.steps.map((branch) => h("li", chain([branch]))),
          )
        : chain(step.steps);
    return h("li", h(`div.group.${tone}`, label, inner));
  };
  const chain = (steps) => h("ol.chain", steps.map(draw));
  const compensation =
    run.on_failure.length > 0 &&
    h("div.compensation", h("p.quiet", "On failure"), chain(run.on_failure));
  return h(
    "div.card.graph",
    { tabindex: 0, role: "group", "aria-label": "The flow's steps" },
    chain(run.steps),
    compensation,
  );
}
