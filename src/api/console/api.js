// Talking to the API. The token lasts as long as the tab.

import { queryOf } from "./dom.js";

const KEY = "outboxd.token";

export const session = {
  /** What /v1/whoami said. */
  caller: null,
  get token() {
    return sessionStorage.getItem(KEY);
  },
  get isAdmin() {
    return this.caller?.role === "admin";
  },
  open(token) {
    sessionStorage.setItem(KEY, token);
    this.caller = null;
  },
  close() {
    sessionStorage.removeItem(KEY);
    this.caller = null;
  },
};

export class Problem extends Error {
  constructor(status, detail) {
    super(detail);
    this.status = status;
  }
}

/** A number that JavaScript would change, such as 19.90, keeps its text where the browser allows. */
function keepDigits(_key, value, context) {
  const isWhole = typeof value !== "number" || !context?.source || String(value) === context.source;
  return isWhole ? value : JSON.rawJSON(context.source);
}

async function request(method, path, body, reviver) {
  const headers = { authorization: `Bearer ${session.token}`, "content-type": "application/json" };
  const options = {
    method,
    headers,
    body: body && JSON.stringify(body),
    signal: AbortSignal.timeout(20_000),
  };
  const response = await fetch(`v1${path}`, options).catch(() => {
    throw new Problem(0, "The server cannot be reached.");
  });
  const text = await response.text();
  if (response.ok) {
    return JSON.parse(text, reviver);
  }
  const isProblem = response.headers.get("content-type") === "application/problem+json";
  throw new Problem(
    response.status,
    isProblem ? JSON.parse(text).detail : `The server answered ${response.status}.`,
  );
}

export function get(path, parameters = {}) {
  return request("GET", path + queryOf(parameters));
}

/** For an answer that has users' JSON in it. */
export function getExact(path, parameters = {}) {
  return request("GET", path + queryOf(parameters), undefined, keepDigits);
}

export function post(path, body = {}) {
  return request("POST", path, body);
}
