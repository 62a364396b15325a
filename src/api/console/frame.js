// What surrounds the views: the menu, the account, and signing in.

import { session } from "./api.js";
import { showInstead } from "./content.js";
import { h } from "./dom.js";
import { VIEWS } from "./views.js";

const menu = document.querySelector("nav");
const account = document.querySelector("#account");

/** Shows the menu and the account of the token that is signed in. */
export function showFrame(currentPath, onSignOut) {
  const listed = VIEWS.filter((view) => view.title && !(view.spansTenants && session.isTenant));
  const links = listed.map(({ path, title }) =>
    h("a", { href: `#/${path}`, "aria-current": path === currentPath && "page" }, title),
  );
  menu.replaceChildren(...links);

  const { name, tenant_id, role } = session.caller;
  const who = [name, tenant_id, role].filter(Boolean).join(" · ");
  const signOut = h("button.bare", { onclick: onSignOut }, "Sign out");
  account.replaceChildren(h("span.quiet", who), signOut);
}

/** Forgets the token and asks for another. `refusal` is why the last one was refused, if it was. */
export function showSignIn(onSignIn, refusal) {
  session.close();
  menu.replaceChildren();
  account.replaceChildren();
  document.title = "Sign in · outboxd";

  const input = h("input", {
    type: "password",
    required: true,
    autocomplete: "current-password",
    pattern: "\\s*[!-~]+\\s*",
  });
  const onsubmit = (event) => {
    event.preventDefault();
    session.open(input.value.trim());
    onSignIn();
  };
  const advice = [
    "Use one of the configuration's ",
    h("code", "http.tokens"),
    ", with the role admin or read.",
  ];
  const form = h(
    "form.card.sign-in",
    { onsubmit },
    h("h1", "Sign in"),
    h("p.quiet", advice),
    h("label", "Token", input),
    refusal && h("p.error", { role: "alert" }, `That token was refused: ${refusal}`),
    h("button.primary", "Sign in"),
  );
  showInstead(form);
  input.focus();
}
