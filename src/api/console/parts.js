// The pieces that views are made of.

import { session } from "./api.js";
import { h, href, link } from "./dom.js";
import { cut } from "./format.js";

const TONES = {
  good: "ok sent completed approved",
  bad: "dead failed failing disabled breaker_open no_worker unknown rejected",
  wary: "held paused pool_paused throttled recovering held_back waiting retrying due",
  busy: "processing running",
};

export function toneOf(state) {
  return Object.keys(TONES).find((tone) => TONES[tone].split(" ").includes(state)) ?? "plain";
}

export function badge(state) {
  return h(`span.badge.${toneOf(state)}`, state.replaceAll("_", " "));
}

export function heading(title, subtitle, ...actions) {
  return h(
    "div.heading",
    h("div", h("h1", title), subtitle && h("p.quiet", subtitle)),
    h("div.actions", actions),
  );
}

export function section(title, ...content) {
  return h("section", h("h2", title), content);
}

export function empty(title, advice) {
  return h("div.card.empty", h("strong", title), advice && h("p.quiet", advice));
}

/** Each column is `[heading, cell, class]`. On a phone, a row becomes a card. */
export function table(columns, rows) {
  const cell = (row, [title, content, kind]) =>
    h("td", { "data-label": title, class: kind }, content(row));
  return h(
    "div.card",
    h(
      "table",
      h(
        "thead",
        h(
          "tr",
          columns.map(([title, , kind]) =>
            h("th", { scope: "col", class: kind }, title || h("span.unseen", "Actions")),
          ),
        ),
      ),
      h(
        "tbody",
        rows.map((row) =>
          h(
            "tr",
            columns.map((column) => cell(row, column)),
          ),
        ),
      ),
    ),
  );
}

/** Names and values. Those without a value are left out. */
export function facts(pairs) {
  return h(
    "dl.card.facts",
    pairs
      .filter(([, value]) => value)
      .map(([name, value]) => h("div", h("dt", name), h("dd", value))),
  );
}

export function json(value) {
  return h("pre.card", { tabindex: 0 }, cut(JSON.stringify(value, null, 2), 200_000));
}

export function code(text, length = 300) {
  return text ? h("code", cut(text, length)) : null;
}

export function traceLink(id) {
  const url = session.caller.trace_url;
  return id && url
    ? h("a", { href: url.replace("{trace_id}", id), rel: "noreferrer", target: "_blank" }, code(id))
    : code(id);
}

/** A form whose fields, each `[name, label, example or choices]`, are the view's parameters. */
export function filters(path, query, fields) {
  const control = (name, hint) =>
    Array.isArray(hint)
      ? h(
          "select",
          { name },
          ["", ...hint].map((value) =>
            h("option", { value, selected: value === query[name] }, value || "any"),
          ),
        )
      : h("input", {
          name,
          value: query[name],
          placeholder: hint,
          autocomplete: "off",
          spellcheck: "false",
        });
  const onsubmit = (event) => {
    event.preventDefault();
    const before = location.hash;
    location.hash = href(
      path,
      Object.fromEntries(
        [...new FormData(event.target)].map(([name, value]) => [name, value.trim()]),
      ),
    );
    if (location.hash === before) {
      refresh();
    }
  };
  const shown = fields.filter(([name]) => name !== "tenant_id" || !session.caller.tenant_id);
  return h(
    "form.filters",
    { role: "search", onsubmit },
    shown.map(([name, label, hint]) => h("label", label, control(name, hint))),
    h("button", "Search"),
  );
}

export function pager(path, query, page, key, last) {
  const first = query[key] && link(path, "First page", { ...query, [key]: null });
  return h(
    "div.pager",
    first || null,
    page.has_more && link(path, "Next page →", { ...query, [key]: last }),
  );
}

export function notice(text, tone = "good") {
  const element = h(`p.notice.${tone}`, text);
  document.querySelector("#notices").append(element);
  setTimeout(() => element.remove(), tone === "good" ? 5000 : 12_000);
}

export function refresh() {
  dispatchEvent(new Event("refresh"));
}

/** Gives what was typed for `field`, or null if the answer is no. */
function ask(question, label, field) {
  const input = field && h("input", { autocomplete: "off", maxlength: 500 });
  const form = h(
    "form",
    { method: "dialog" },
    h("h2", { id: "question" }, question),
    field && h("label", field, input),
    h(
      "div.actions",
      h("button", { type: "button", onclick: () => dialog.close() }, "Back"),
      h("button.primary", { value: "yes" }, label),
    ),
  );
  const dialog = h("dialog.card", { "aria-labelledby": "question" }, form);
  document.body.append(dialog);
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.addEventListener("close", () => {
      resolve(dialog.returnValue === "yes" ? (input?.value ?? "") : null);
      dialog.remove();
    });
  });
}

/** A button for admins; for a tenant's, only with `isOwn`. `work` is given what was typed, and returns what to say of it. */
export function action(label, work, { question, field, about, isPrimary, isOwn } = {}) {
  let isBusy = false;
  const onclick = async () => {
    const answer = question ? await ask(question, label, field) : "";
    if (answer === null || isBusy) {
      return;
    }
    isBusy = true;
    await work(answer).then(notice, (error) => notice(error.message, "bad"));
    isBusy = false;
    refresh();
  };
  return (
    session.isAdmin &&
    (isOwn || !session.caller.tenant_id) &&
    h(
      "button",
      {
        type: "button",
        class: isPrimary && "primary",
        "aria-label": about && `${label} ${about}`,
        onclick,
      },
      label,
    )
  );
}
