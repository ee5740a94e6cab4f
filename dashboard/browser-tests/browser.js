// Headless Chromium: the one in $CHROMIUM, or else the one on the PATH.

import assert from "node:assert/strict";
import { execSync } from "node:child_process";
import { chromium } from "playwright-core";
import { DEADLINE_MS } from "./cluster.js";

export function launch() {
  const executablePath = process.env.CHROMIUM ?? execSync("command -v chromium", { encoding: "utf8" }).trim();
  return chromium.launch({ executablePath, args: ["--disable-gpu", "--disable-quic"] });
}

/**
 * Runs `steps` in a fresh tab. They fail if the page throws, opens an alert or loads anything from elsewhere.
 * @param {import("playwright-core").Browser} browser
 * @param {string} url
 * @param {(page: import("playwright-core").Page) => Promise<void>} steps
 */
export async function visit(browser, url, steps) {
  const page = await browser.newPage({ viewport: { width: 1360, height: 900 } });
  page.setDefaultTimeout(DEADLINE_MS);
  /** @type {string[]} */
  const faults = [];
  page.on("pageerror", (error) => faults.push(String(error.stack)));
  page.on("dialog", (dialog) => (faults.push(`alert: ${dialog.message()}`), dialog.dismiss()));
  page.on("console", (message) => message.text().includes("Content Security Policy") && faults.push(message.text()));
  page.on("request", (request) => request.url().startsWith(new URL(url).origin) || faults.push(request.url()));
  try {
    await page.goto(url);
    await steps(page);
  } catch (error) {
    console.error(`The page read:\n${await page.locator("body").innerText()}\n${faults.join("\n")}`);
    throw error;
  } finally {
    await page.close();
  }
  assert.deepEqual(faults, []);
}

/**
 * @param {import("playwright-core").Page | import("playwright-core").Locator} within
 * @param {string} name
 */
export const button = (within, name) => within.getByRole("button", { name, exact: true });

/**
 * @param {import("playwright-core").Page} page
 * @param {string} name
 */
export const card = (page, name) => page.getByRole("region", { name, exact: true });

/**
 * Waits until `text` shows.
 * @param {import("playwright-core").Page | import("playwright-core").Locator} within
 * @param {string | RegExp} text
 */
export const sees = (within, text) => within.getByText(text).first().waitFor();

/**
 * Goes ahead with the open dialog, and waits until that has worked.
 * @param {import("playwright-core").Page} page
 * @param {string} verb
 */
export async function confirm(page, verb) {
  await button(page.getByRole("dialog"), verb).click();
  await page.getByRole("dialog").waitFor({ state: "hidden" });
}

/**
 * @param {import("playwright-core").Locator} within
 * @param {string | RegExp} row some of its text
 * @param {string} heading
 */
export const cell = (within, row, heading) =>
  within.locator("tr", { hasText: row }).locator(`[data-heading="${heading}"]`);

/**
 * @param {import("playwright-core").Page} page
 * @param {string} name
 */
export const openTab = (page, name) => page.getByRole("navigation").getByRole("link", { name, exact: true }).click();
