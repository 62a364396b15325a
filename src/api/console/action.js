// Buttons that change something: asking first, doing it, and saying how it went.

import { session } from "./api.js";
import { refresh } from "./content.js";
import { h } from "./dom.js";

const NOTICE_MS = { good: 5000, bad: 12_000 };

/**
 * A button that runs `work`, or false if the token may not use it. `work` returns the text of the
 * notice that follows.
 *
 * - `question` is asked first, if there is one.
 * - `field` is the label of a text to type beside the question. `work` is given that text.
 * - `about` tells a screen reader what the button acts on.
 * - `isPrimary` makes the button stand out.
 * - `allowsTenant` shows it to a tenant's admin too, and not only to an admin of all tenants.
 */
export function action(label, work, { question, field, about, isPrimary, allowsTenant } = {}) {
  if (!session.isAdmin || (session.isTenant && !allowsTenant)) {
    return false;
  }
  let isBusy = false;
  const onclick = async () => {
    const answer = question ? await ask(question, label, field) : "";
    if (answer === null || isBusy) {
      return;
    }
    isBusy = true;
    try {
      showNotice(await work(answer), "good");
    } catch (error) {
      showNotice(error.message, "bad");
    }
    isBusy = false;
    refresh();
  };
  const attributes = {
    type: "button",
    class: isPrimary && "primary",
    "aria-label": about && `${label} ${about}`,
    onclick,
  };
  return h("button", attributes, label);
}

/** Resolves to what was typed in the field ("" if there is no field), or to null for a no. */
async function ask(question, confirmLabel, fieldLabel) {
  const input = fieldLabel && h("input", { autocomplete: "off", maxlength: 500 });
  const back = h("button", { type: "button", onclick: () => dialog.close() }, "Back");
  const confirm = h("button.primary", { value: "yes" }, confirmLabel);
  const form = h(
    "form",
    { method: "dialog" },
    h("h2", { id: "question" }, question),
    fieldLabel && h("label", fieldLabel, input),
    h("div.actions", back, confirm),
  );
  const dialog = h("dialog.card", { "aria-labelledby": "question" }, form);
  document.body.append(dialog);
  dialog.showModal();
  await new Promise((resolve) => dialog.addEventListener("close", resolve));
  dialog.remove();
  if (dialog.returnValue !== "yes") {
    return null;
  }
  return input?.value ?? "";
}

function showNotice(text, tone) {
  const notice = h(`p.notice.${tone}`, text);
  document.querySelector("#notices").append(notice);
  setTimeout(() => notice.remove(), NOTICE_MS[tone]);
}
