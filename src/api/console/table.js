// Tables. A column's `cell` is a function from a row to what that row shows in the column.

import { h } from "./dom.js";

export function column(title, cell) {
  return { title, cell };
}

export function numberColumn(title, cell) {
  return { title, cell, className: "number" };
}

export function wideColumn(title, cell) {
  return { title, cell, className: "wide" };
}

/** The last column, for buttons. Only a screen reader gets its title. */
export function actionsColumn(cell) {
  return { title: "", cell, className: "end" };
}

export function table(columns, rows) {
  const head = h("thead", h("tr", columns.map(headCell)));
  const bodyRows = rows.map((row) => bodyRow(columns, row));
  return h("div.card", h("table", head, h("tbody", bodyRows)));
}

function headCell({ title, className }) {
  return h("th", { scope: "col", class: className }, title || h("span.unseen", "Actions"));
}

/** On a phone, a row becomes a card, in which each cell shows its `data-label`. */
function bodyRow(columns, row) {
  const cells = columns.map(({ title, cell, className }) =>
    h("td", { "data-label": title, class: className }, cell(row)),
  );
  return h("tr", cells);
}
