// The page's <main>: replacing what it shows without disturbing the person who is using it.

const FOCUSABLE = "a, button, input, select, summary, [tabindex]";

export const main = document.querySelector("main");

/** The markup of the view that is shown, as it was before the person touched it. */
let shownMarkup = null;

/** Asks main.js to load the view again now. */
export function refresh() {
  dispatchEvent(new Event("refresh"));
}

/** Shows something that is not a view, such as the form for signing in. */
export function showInstead(element) {
  shownMarkup = null;
  main.replaceChildren(element);
}

/** Shows the view, unless it is the one shown. The focus stays, and so does what was unfolded. */
export function showView(view) {
  if (view.outerHTML === shownMarkup) {
    return;
  }
  shownMarkup = view.outerHTML;
  const focused = focusedIdentity();
  const unfolded = new Set(all("details[open]").map((details) => details.id));

  main.replaceChildren(view);

  for (const details of all("details")) {
    details.open = unfolded.has(details.id);
  }
  if (focused !== null) {
    const same = all(FOCUSABLE).find((element) => identityOf(element) === focused);
    (same ?? main).focus({ preventScroll: true });
  }
}

/** Whether an automatic refresh should wait: it would undo something, or nobody would see it. */
export function shouldHoldRefresh() {
  const isTyping = all("input").some(
    (input) => input === document.activeElement || input.value !== input.defaultValue,
  );
  const isChoosing = document.activeElement.matches("select");
  const isAnswering = document.querySelector("dialog") !== null;
  const hasSelectedText = !getSelection().isCollapsed;
  return document.hidden || isTyping || isChoosing || isAnswering || hasSelectedText;
}

function focusedIdentity() {
  const element = document.activeElement;
  return element !== main && main.contains(element) ? identityOf(element) : null;
}

/** A text by which the same control can be found in the view's next version. */
function identityOf(element) {
  const name = element.name || element.textContent;
  return `${element.tagName} ${element.getAttribute("href") ?? element.ariaLabel ?? name}`;
}

function all(selector) {
  return [...main.querySelectorAll(selector)];
}
