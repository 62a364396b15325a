// Making elements. A string is always text, never markup.
//
// An attribute or a child that is false, null or undefined is left out, so `condition && element`
// shows an element only if the condition holds. Arrays of children are flattened.

/** Makes an HTML element: `h("td.number", { title: "x" }, "text")`. The attributes are optional. */
export function h(selector, ...rest) {
  const [tag, ...classes] = selector.split(".");
  const hasAttributes = rest[0]?.constructor === Object;
  const attributes = hasAttributes ? rest[0] : {};
  const children = hasAttributes ? rest.slice(1) : rest;
  const className = classes.length > 0 ? classes.join(" ") : null;
  return fill(document.createElement(tag), { class: className, ...attributes }, children);
}

export function svg(tag, attributes, ...children) {
  return fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

/** A link to a view. */
export function link(path, text, parameters) {
  return h("a", { href: href(path, parameters) }, text);
}

/** The address of a view. */
export function href(path, parameters = {}) {
  return `#${path}${queryOf(parameters)}`;
}

/** The parameters that are not empty, as a query with its question mark. */
export function queryOf(parameters) {
  const given = Object.entries(parameters).filter(([, value]) => value);
  return given.length > 0 ? `?${new URLSearchParams(given)}` : "";
}

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) {
      element.addEventListener(name.slice("on".length), value);
    } else if (isPresent(value)) {
      element.setAttribute(name, value === true ? "" : value);
    }
  }
  element.append(...children.flat(Infinity).filter(isPresent));
  return element;
}

function isPresent(value) {
  return value !== false && value !== null && value !== undefined;
}
