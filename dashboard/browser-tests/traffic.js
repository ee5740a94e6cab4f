// Clients that send at a known rate, and reading such a rate off the page.

import { once } from "node:events";
import { connect } from "node:net";

/**
 * Sends until the test ends. After a delay it catches up, so the mean rate holds on a busy machine too.
 * @param {import("node:test").TestContext} context
 * @param {string} port
 * @param {object} traffic
 * @param {string[]} [traffic.first] sent once
 * @param {string[]} traffic.round
 * @param {number} traffic.perSecond rounds
 */
export async function send(context, port, { first = [], round, perSecond }) {
  const socket = connect(Number(port), "127.0.0.1");
  await once(socket, "connect");
  const client = { replies: "", isClosed: false };
  socket.on("data", (text) => (client.replies += text));
  socket.on("error", () => {}).on("close", () => (client.isClosed = true));
  const lines = (/** @type {string[]} */ commands) => commands.map((line) => `${line}\r\n`).join("");
  socket.write(lines(first));
  const startedMs = performance.now();
  let sent = 0;
  const timer = setInterval(() => {
    const due = Math.floor(((performance.now() - startedMs) * perSecond) / 1000);
    socket.write(lines(round).repeat(due - sent));
    sent = due;
  }, 10);
  context.after(() => (clearInterval(timer), socket.destroy()));
  return client;
}

/**
 * Whether the first number that an element shows is within a tenth of `expected`.
 * @param {import("playwright-core").Locator} element
 * @param {number} expected
 */
export async function reads(element, expected) {
  const [text = ""] = await element.allInnerTexts();
  const [, number, thousands] = /([\d.]+)(K?)/.exec(text) ?? [];
  return Math.abs(Number(number) * (thousands ? 1000 : 1) - expected) <= expected / 10;
}
