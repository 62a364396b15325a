// Filtering and paging a list. Both only change the view's address, and the view reads its query.

import { session } from "./api.js";
import { refresh } from "./content.js";
import { h, href, link } from "./dom.js";

/**
 * A form for the parameters of the view at `path`. A field has a `name` and a `label`, and may have
 * either `choices` or an `example`.
 */
export function filters(path, query, fields) {
  const shown = fields.filter((field) => field.name !== "tenant_id" || !session.isTenant);
  const controls = shown.map((field) => h("label", field.label, control(field, query[field.name])));
  const onsubmit = (event) => {
    event.preventDefault();
    search(path, event.target);
  };
  return h("form.filters", { role: "search", onsubmit }, controls, h("button", "Search"));
}

function control({ name, choices, example = "" }, current) {
  if (choices) {
    const option = (value) => h("option", { value, selected: value === current }, value || "any");
    return h("select", { name }, option(""), choices.map(option));
  }
  return h("input", {
    name,
    value: current,
    placeholder: example,
    autocomplete: "off",
    spellcheck: "false",
  });
}

function search(path, form) {
  const parameters = {};
  for (const [name, value] of new FormData(form)) {
    parameters[name] = value.trim();
  }
  const before = location.hash;
  location.hash = href(path, parameters);
  // The browser reports no change of address if the search is the same as before.
  if (location.hash === before) {
    refresh();
  }
}

/** Links to the first and the next page. The next page is the one with `{ [cursor]: last }`. */
export function pager(path, query, { hasMore, cursor, last }) {
  const isFirst = !query[cursor];
  return h(
    "div.pager",
    !isFirst && link(path, "First page", { ...query, [cursor]: null }),
    hasMore && link(path, "Next page →", { ...query, [cursor]: last }),
  );
}
