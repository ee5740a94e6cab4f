// Requests to the dashboard's API. A failure is an Error whose message can be shown as it is.

import { capitalized } from "./format.js";
import { redraw, state } from "./state.js";

const PASSWORD_ITEM = "kiloslot-password";
const ACTION_TIMEOUT_MS = 60_000;

/** The API's "no". */
export class Refusal extends Error {
  /** @param {Api["ErrorBody"]} body */
  constructor({ error, plan }) {
    super(error);
    /** The plan that holds now, if the one that was confirmed no longer does. */
    this.plan = plan ?? null;
  }
}

/** @param {string | null} password kept until the tab is closed */
export function usePassword(password) {
  if (password === null) sessionStorage.removeItem(PASSWORD_ITEM);
  else sessionStorage.setItem(PASSWORD_ITEM, password);
}

/**
 * @param {"GET" | "POST" | "PATCH" | "DELETE"} method
 * @param {string} path what follows `/api/v1`
 * @param {{body?: object, timeoutMs?: number}} [options]
 * @returns {Promise<any>}
 */
export async function call(method, path, { body, timeoutMs = ACTION_TIMEOUT_MS } = {}) {
  const password = sessionStorage.getItem(PASSWORD_ITEM);
  const headers = { "content-type": "application/json", ...(password && { authorization: `Bearer ${password}` }) };
  const options = { method, headers, body: body && JSON.stringify(body), signal: AbortSignal.timeout(timeoutMs) };
  const response = await fetch(`api/v1${path}`, options).catch(() => {
    throw new Error(`the dashboard does not answer${method === "GET" ? "" : ", so this may or may not have happened"}`);
  });
  if (response.status === 401) {
    state.needsPassword = true;
    redraw();
  }
  if (response.ok) return response.status === 204 ? null : response.json();
  const refusal = await response.json().catch(() => null);
  throw new Refusal({ error: `the dashboard answered ${response.status} ${response.statusText}`, ...refusal });
}

/** @param {unknown} error */
export function reasonOf(error) {
  const reason = error instanceof Error ? error.message : String(error);
  return capitalized(reason) + (/[.?]$/.test(reason) ? "" : ".");
}

/**
 * A question whose answer a view shows. Asking again forgets the last answer, and one that comes too late is dropped.
 * @template Answer
 */
export class Inquiry {
  /** @type {Answer | null} */
  answer = null;
  error = "";
  /** @type {Promise<Answer> | null} */
  #awaited = null;

  get isPending() {
    return this.#awaited !== null;
  }

  clear() {
    [this.answer, this.error, this.#awaited] = [null, "", null];
  }

  /** @param {Promise<Answer>} request */
  async follow(request) {
    this.clear();
    this.#awaited = request;
    redraw();
    const [answer, error] = await request.then(
      (answer) => /** @type {const} */ ([answer, ""]),
      (error) => /** @type {const} */ ([null, reasonOf(error)]),
    );
    if (this.#awaited === request) [this.answer, this.error, this.#awaited] = [answer, error, null];
    redraw();
  }
}
