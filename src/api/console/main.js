// Loads the view that the address names, and keeps it fresh.

import { get, Problem, session } from "./api.js";
import { main, shouldHoldRefresh, showInstead, showView } from "./content.js";
import { h } from "./dom.js";
import { showFrame, showSignIn } from "./frame.js";
import { currentAddress, renderView } from "./views.js";

const REFRESH_MS = 3000;
/** `outboxd dev` prints a link that starts so, to sign in without typing the token. */
const TOKEN_PREFIX = "#token=";
/** The statuses that the same request would get again, so the view is not refreshed. */
const PERMANENT_STATUSES = [400, 403, 422];
const FAILURE_TITLES = { 403: "This token may not see that", 404: "Not found" };

/** Why a view is being loaded. */
const Cause = {
  /** The person has come to this address. */
  NAVIGATION: "navigation",
  /** The person has done something that changes the view. */
  ACTION: "action",
  /** The view has been shown for a while. */
  TIMER: "timer",
};

/** Counts the loads, so that one which a later load has overtaken can drop its result. */
let latestLoad = 0;
let refreshTimer;

function navigate() {
  load(Cause.NAVIGATION);
}

function signOut() {
  session.close();
  navigate();
}

async function load(cause) {
  latestLoad += 1;
  const thisLoad = latestLoad;
  clearTimeout(refreshTimer);
  takeTokenFromAddress();
  if (!session.token) {
    showSignIn(navigate);
    return;
  }
  if (cause === Cause.NAVIGATION) {
    showInstead(h("p.loading", { role: "status" }, "Loading…"));
  }

  const address = currentAddress();
  let view;
  let failure = null;
  try {
    view = await render(address, cause);
  } catch (error) {
    failure = error;
    view = failureView(error);
  }
  if (thisLoad !== latestLoad) {
    return;
  }
  if (failure?.status === 401) {
    showSignIn(navigate, failure.message);
    return;
  }
  present(view, cause);
  if (!PERMANENT_STATUSES.includes(failure?.status)) {
    scheduleRefresh();
  }
}

function takeTokenFromAddress() {
  if (location.hash.startsWith(TOKEN_PREFIX)) {
    session.open(decodeURIComponent(location.hash.slice(TOKEN_PREFIX.length)));
    history.replaceState(null, "", "#/");
  }
}

async function render(address, cause) {
  const isNewCaller = session.caller === null;
  if (isNewCaller) {
    session.caller = await get("/whoami");
  }
  if (session.caller.role === "publish") {
    throw new Problem(401, "it may only publish");
  }
  if (isNewCaller || cause === Cause.NAVIGATION) {
    showFrame(address.path, signOut);
  }
  return h("div.view", await renderView(address));
}

function failureView(error) {
  const back = h("button", { onclick: () => history.back() }, "Go back");
  const tryAgain = h("button", { onclick: navigate }, "Try again");
  return h(
    "div.card.empty",
    { role: "alert" },
    h("h1", FAILURE_TITLES[error.status] ?? "That did not load"),
    h("p.quiet", error.message),
    h("div.actions", back, tryAgain),
  );
}

function present(view, cause) {
  // The person may have started to type while the timer's load was under way.
  if (cause !== Cause.TIMER || !shouldHoldRefresh()) {
    showView(view);
  }
  const title = main.querySelector("h1")?.textContent ?? "Console";
  document.title = `${title} · outboxd`;
  if (cause === Cause.NAVIGATION) {
    main.focus({ preventScroll: true });
    scrollTo(0, 0);
  }
}

function scheduleRefresh() {
  refreshTimer = setTimeout(() => {
    if (shouldHoldRefresh()) {
      scheduleRefresh();
    } else {
      load(Cause.TIMER);
    }
  }, REFRESH_MS);
}

document.querySelector("#skip").addEventListener("click", () => main.focus());
addEventListener("hashchange", navigate);
addEventListener("refresh", () => load(Cause.ACTION));
navigate();
