// Routing, signing in, and keeping the view fresh. A view is an async function from its address to elements.

import { get, session } from "./api.js";
import { consumers } from "./consumers.js";
import { destinations } from "./destinations.js";
import { deadLetters, dispatch, dispatches } from "./dispatches.js";
import { h } from "./dom.js";
import { event, search, timeline } from "./events.js";
import { overview } from "./overview.js";
import { empty } from "./parts.js";
import { approvals, run, runs } from "./runs.js";

const REFRESH_MS = 3000;
/** A path, its name in the menu, its view, the view of one of its items, and whether it spans all tenants. */
const VIEWS = [
  ["", "Overview", overview],
  ["destinations", "Destinations", destinations],
  ["dead-letters", "Dead letters", deadLetters],
  ["dispatches", "Dispatches", dispatches, dispatch],
  ["events", "Events", search, event],
  ["runs", "Runs", runs, run],
  ["approvals", "Approvals", approvals],
  ["consumers", "Consumers", consumers, null, true],
  ["timeline", null, timeline],
];
const FOCUSABLE = "a, button, input, select, summary, [tabindex]";

const main = document.querySelector("main");
let latest = 0;
let timer;
/** The markup of what is shown, as it was made. */
let shown = null;

function frame(current) {
  const caller = session.caller;
  const items = VIEWS.filter(
    ([, name, , , isOfFleet]) => caller && name && !(isOfFleet && caller.tenant_id),
  );
  const item = ([path, name]) =>
    h("a", { href: `#/${path}`, "aria-current": path === current && "page" }, name);
  document.querySelector("nav").replaceChildren(...items.map(item));
  const signOut = () => {
    session.close();
    show(true);
  };
  const who =
    caller &&
    h("span.quiet", [caller.name, caller.tenant_id, caller.role].filter(Boolean).join(" · "));
  document
    .querySelector("#account")
    .replaceChildren(...(caller ? [who, h("button.bare", { onclick: signOut }, "Sign out")] : []));
}

function signIn(problem) {
  const input = h("input", {
    type: "password",
    required: true,
    autocomplete: "current-password",
    pattern: "\\s*[!-~]+\\s*",
  });
  const onsubmit = (submitted) => {
    submitted.preventDefault();
    session.open(input.value.trim());
    show(true);
  };
  session.close();
  frame();
  document.title = "Sign in · outboxd";
  const advice = h(
    "p.quiet",
    "Use one of the configuration's ",
    h("code", "http.tokens"),
    ", with the role admin or read.",
  );
  const error = problem && h("p.error", { role: "alert" }, `That token was refused: ${problem}`);
  main.replaceChildren(
    h(
      "form.card.sign-in",
      { onsubmit },
      h("h1", "Sign in"),
      advice,
      h("label", "Token", input),
      error,
      h("button.primary", "Sign in"),
    ),
  );
  input.focus();
}

/** Replaces the view if it has changed, and keeps the focus and what was unfolded. */
function swap(view) {
  if (view.outerHTML === shown) {
    return;
  }
  shown = view.outerHTML;
  const nameOf = (element) =>
    `${element.tagName} ${element.getAttribute("href") ?? element.ariaLabel ?? (element.name || element.textContent)}`;
  const all = (selector) => [...main.querySelectorAll(selector)];
  const focused =
    main.contains(document.activeElement) &&
    document.activeElement !== main &&
    nameOf(document.activeElement);
  const unfolded = new Set(all("details[open]").map((details) => details.id));
  main.replaceChildren(view);
  all("details").forEach((details) => (details.open = unfolded.has(details.id)));
  if (focused) {
    (all(FOCUSABLE).find((element) => nameOf(element) === focused) ?? main).focus({
      preventScroll: true,
    });
  }
}

function isInUse() {
  const isTyping = [...main.querySelectorAll("input")].some(
    (input) => input === document.activeElement || input.value !== input.defaultValue,
  );
  return (
    document.hidden ||
    isTyping ||
    document.activeElement.matches("select") ||
    document.querySelector("dialog") ||
    !getSelection().isCollapsed
  );
}

function failure(error) {
  const title =
    { 403: "This token may not see that", 404: "Not found" }[error.status] ?? "That did not load";
  const again = h("button", { onclick: () => show(true) }, "Try again");
  return h(
    "div.card.empty",
    { role: "alert" },
    h("h1", title),
    h("p.quiet", error.message),
    h("div.actions", h("button", { onclick: () => history.back() }, "Go back"), again),
  );
}

async function show(isNew) {
  const turn = ++latest;
  clearTimeout(timer);
  if (location.hash.startsWith("#token=")) {
    session.open(decodeURIComponent(location.hash.slice("#token=".length)));
    history.replaceState(null, "", "#/");
  }
  if (!session.token) {
    return signIn();
  }
  const address = new URL(location.hash.slice(1).replace(/^\/*/, "/"), location.origin);
  const [, path, id] = address.pathname.split("/");
  const [, , list, one] = VIEWS.find(([name]) => name === path) ?? [];
  if (isNew) {
    shown = null;
    main.replaceChildren(h("p.loading", { role: "status" }, "Loading…"));
  }
  let view;
  let lasting = false;
  try {
    const wasKnown = session.caller;
    session.caller ??= await get("/whoami");
    if (session.caller.role === "publish") {
      return signIn("it may only publish");
    }
    if (isNew || !wasKnown) {
      frame(path);
    }
    const render =
      (id ? one : list) ?? (() => empty("There is no such page", "Choose one from the menu."));
    view = h("div.view", await render(Object.fromEntries(address.searchParams), id));
  } catch (error) {
    if (error.status === 401 && turn === latest) {
      return signIn(error.message);
    }
    [view, lasting] = [failure(error), [400, 403, 422].includes(error.status)];
  }
  if (turn !== latest) {
    return;
  }
  if (isNew !== undefined || !isInUse()) {
    swap(view);
  }
  document.title = `${main.querySelector("h1")?.textContent ?? "Console"} · outboxd`;
  if (isNew) {
    main.focus({ preventScroll: true });
    scrollTo(0, 0);
  }
  const again = () => (isInUse() ? (timer = setTimeout(again, REFRESH_MS)) : show());
  timer = lasting ? null : setTimeout(again, REFRESH_MS);
}

document.querySelector("#skip").addEventListener("click", () => main.focus());
addEventListener("hashchange", () => show(true));
addEventListener("refresh", () => show(false));
show(true);
