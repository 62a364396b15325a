// Talking to the API. The token is kept for as long as the tab is open.

import { queryOf } from "./dom.js";

const TOKEN_KEY = "outboxd.token";
const TIMEOUT_MS = 20_000;

export const session = {
  /** What /v1/whoami said of the token, or null until it has been asked. */
  caller: null,
  get token() {
    return sessionStorage.getItem(TOKEN_KEY);
  },
  get isAdmin() {
    return this.caller?.role === "admin";
  },
  /** Whether the token sees only one tenant. */
  get isTenant() {
    return Boolean(this.caller?.tenant_id);
  },
  open(token) {
    sessionStorage.setItem(TOKEN_KEY, token);
    this.caller = null;
  },
  close() {
    sessionStorage.removeItem(TOKEN_KEY);
    this.caller = null;
  },
};

/** A request failed. The status is 0 if there was no response. */
export class Problem extends Error {
  constructor(status, detail) {
    super(detail);
    this.status = status;
  }
}

export function get(path, parameters = {}) {
  return request("GET", path + queryOf(parameters));
}

/** Like `get`, for a response that has users' JSON in it, which is to be shown as it was written. */
export function getExact(path, parameters = {}) {
  return request("GET", path + queryOf(parameters), { reviver: keepDigits });
}

export function post(path, body = {}) {
  return request("POST", path, { body });
}

async function request(method, path, { body, reviver } = {}) {
  const options = {
    method,
    headers: { authorization: `Bearer ${session.token}`, "content-type": "application/json" },
    body: body && JSON.stringify(body),
    signal: AbortSignal.timeout(TIMEOUT_MS),
  };
  let response;
  try {
    response = await fetch(`v1${path}`, options);
  } catch {
    throw new Problem(0, "The server cannot be reached.");
  }
  const text = await response.text();
  if (response.ok) {
    return JSON.parse(text, reviver);
  }
  if (response.headers.get("content-type") === "application/problem+json") {
    throw new Problem(response.status, JSON.parse(text).detail);
  }
  throw new Problem(response.status, `The server answered ${response.status}.`);
}

/**
 * Keeps the text of a number that JavaScript would write differently, such as 19.90. A browser that
 * does not give a reviver the source text shows the number in its own way.
 */
function keepDigits(_key, value, context) {
  const source = context?.source;
  if (typeof value === "number" && source && String(value) !== source) {
    return JSON.rawJSON(source);
  }
  return value;
}
