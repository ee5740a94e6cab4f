// Keeps answers of the API fresh, for as long as the view that shows them is open and the tab is visible.

import { call, reasonOf } from "./api.js";
import { redraw, state } from "./state.js";

const HOUR_MS = 3_600_000;

/** @template Answer */
export class Feed {
  /** @type {Answer | null} */
  answer = null;
  /** Why the last request failed. Its figures are then unknown, so there is no answer. */
  error = "";
  #dueAt = 0;
  #isAsking = false;
  #isOutdated = false;

  /**
   * @param {number} periodMs
   * @param {(last: Answer | null) => Promise<Answer>} ask
   */
  constructor(periodMs, ask) {
    this.periodMs = periodMs;
    this.ask = ask;
  }

  /** Asks again, unless that would be too soon. */
  async poll() {
    if (this.#isAsking || performance.now() < this.#dueAt) return;
    this.#isAsking = true;
    this.#dueAt = performance.now() + this.periodMs;
    try {
      this.answer = await this.ask(this.answer);
      this.error = "";
    } catch (error) {
      [this.answer, this.error] = [null, state.needsPassword ? "" : reasonOf(error)];
    }
    if (this.#isOutdated || state.needsPassword) this.#dueAt = 0;
    this.#isAsking = this.#isOutdated = false;
    redraw();
  }

  /** For after an action, whose effect should show at once. */
  refresh() {
    [this.#dueAt, this.#isOutdated] = [0, this.#isAsking];
    return this.poll();
  }
}

/** @param {string} path */
export const get = (path, timeoutMs = 15_000) => call("GET", path, { timeoutMs });

export const statusFeed = new Feed(1000, async () => {
  try {
    state.session ??= await get("/session", 4000);
    state.status = await get("/status", 4000);
    Object.assign(state, { heardAt: Date.now(), lost: "" });
  } catch (error) {
    // A dashboard that comes back may have other passwords.
    Object.assign(state, { session: null, lost: reasonOf(error) });
  }
});

/** @type {Feed<Api["Point"][]>} */
export const historyFeed = new Feed(2000, async (last) => {
  /** @type {Api["History"]} */
  const fresh = await get(`/history?after=${last?.at(-1)?.unix_ms ?? 0}`);
  const points = [...(last ?? []), ...fresh.points];
  return points.filter((point) => point.unix_ms > points[points.length - 1].unix_ms - HOUR_MS);
});

/** @type {Feed<Api["Slots"]>} */
export const slotsFeed = new Feed(3000, () => get("/slots"));
/** @type {Feed<Api["HottestKeys"]>} */
export const hottestFeed = new Feed(3000, () => get("/keys/hottest?limit=50"));
/** @type {Feed<Api["BiggestKeys"]>} */
export const biggestFeed = new Feed(4000, () => get("/keys/biggest?limit=10"));
/** @type {Feed<Api["SlowLog"]>} */
export const slowLogFeed = new Feed(4000, () => get("/slow-log?limit=50"));
/** @type {Feed<Api["Events"]>} */
export const recentEventsFeed = new Feed(2000, () => get("/events?limit=6"));
/** @type {Feed<Api["Events"]>} */
export const eventsFeed = new Feed(2000, () => get("/events?limit=2000"));
/** @type {Feed<Api["Prefixes"]>} */
export const prefixesFeed = new Feed(5000, () => get("/prefixes"));
/** @type {Feed<Api["RateLimits"]>} */
export const rateLimitsFeed = new Feed(3000, () => get("/rate-limits"));
/** @type {Feed<Api["Settings"]>} */
export const settingsFeed = new Feed(4000, () => get("/settings"));
