// The page against traffic whose figures are known: they are right, or they are shown as unknown.

import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { mkdirSync } from "node:fs";
import { after, test } from "node:test";

import { button, card, cell, confirm, launch, openTab, sees, visit } from "./browser.js";
import { start, startCluster, waitUntil } from "./cluster.js";
import { reads, send } from "./traffic.js";

/** In slots 0 and 579. */
const [IN_GROUP_1, IN_GROUP_2] = ["{}key", "{a}key"];

const [cluster, browser] = await Promise.all([startCluster("--replicas=1", "--appendonly", "no"), launch()]);
after(() => Promise.all([browser.close(), cluster.stop()]));

/**
 * Waits until all of these read their figures at one time.
 * @param {[import("playwright-core").Locator, number][]} figures
 */
function allRead(...figures) {
  const areRight = async () => (await Promise.all(figures.map((figure) => reads(...figure)))).every(Boolean);
  return waitUntil(figures.join("; "), areRight);
}

/** @type {(page: import("playwright-core").Page, chart: string) => import("playwright-core").Locator} */
const headline = (page, chart) => card(page, chart).locator("strong");

test("a write counts once, however many replicas copy it", (context) =>
  visit(browser, cluster.url, async (page) => {
    await send(context, cluster.port, { round: [`GET ${IN_GROUP_1}`], perSecond: 300 });
    await send(context, cluster.port, { round: [`SET ${IN_GROUP_2} 1`], perSecond: 200 });
    const [first, second] = [1, 2].map((id) => cell(card(page, "Busiest groups"), `Group ${id}`, "Requests"));
    await allRead([first, 300], [second, 200], [headline(page, "Requests"), 500]);
  }));

test("commands in blocks count, and so do unknown ones", (context) =>
  visit(browser, cluster.url, async (page) => {
    const block = ["MULTI", ...Array(10).fill(`SET ${IN_GROUP_1} 1`), "EXEC"];
    await send(context, cluster.port, { round: block, perSecond: 25 });
    await send(context, cluster.port, { round: ["NOPE"], perSecond: 100 });
    await allRead([headline(page, "Requests"), 400], [headline(page, "Errors"), 100]);
    // No round trip to a server takes under 10 µs.
    assert.doesNotMatch(await headline(page, "Latency").innerText(), /^\d µs/);
    await sees(card(page, "Health"), /2\d% of requests get an error, mostly ERR unknown command/);
  }));

test("a script that holds a group is named, with the remedy", (context) =>
  visit(browser, cluster.url, async (page) => {
    const script = "while true do end";
    cluster.redis("CONFIG SET busy-reply-threshold 50");
    await send(context, cluster.port, { first: [`EVAL "${script}" 1 ${IN_GROUP_1}`], round: [], perSecond: 0 });
    try {
      await sees(card(page, "Health"), `held up by the script ${createHash("sha1").update(script).digest("hex")}`);
      await sees(card(page, "Health"), "Send SCRIPT KILL");
      await sees(card(page, "Health"), "Clients are affected");
    } finally {
      cluster.redis("SCRIPT KILL");
    }
    await sees(card(page, "Health"), "The cluster is healthy");
  }));

test("the tree of prefixes has the keys, the requests and the deadlines", (context) =>
  visit(browser, `${cluster.url}/#events`, async (page) => {
    const fill = "for n = 1, 1000 do redis.call('set', KEYS[1] .. n, 'small', unpack(ARGV)) end";
    cluster.redis(...[1, 2, 3].map((n) => `EVAL "${fill}" 1 cache:{${n}}: EX 999`));
    cluster.redis(...["cart", "seen"].map((kind) => `EVAL "${fill}" 1 user:${kind}:{1}:`));
    await send(context, cluster.port, { round: ["GET user:cart:{1}:7"], perSecond: 200 });
    await openTab(page, "Keys");
    const of = (/** @type {string} */ row, /** @type {string} */ heading) => cell(card(page, "Prefixes"), row, heading);
    await button(page, "Within user:*").click();
    await allRead([of("cache:", "Keys"), 3000], [of("user:*", "Keys"), 2000], [of("user:cart:", "Requests"), 200]);
    assert.deepEqual(
      [await of("cache:", "No deadline").innerText(), await of("user:*", "No deadline").innerText()],
      ["0%", "100%"],
    );
  }));

test("the application that causes the load is found, slowed and disconnected", (context) =>
  visit(browser, `${cluster.url}/#clients`, async (page) => {
    cluster.redis("ACL SETUSER batch on >secret ~* &* +@all");
    const first = ["AUTH batch secret", "CLIENT SETNAME importer", "CLIENT SETINFO LIB-NAME redis-py"];
    const importer = await send(context, cluster.port, { first, round: ["GET a"], perSecond: 400 });
    await send(context, cluster.port, { first: ["CLIENT SETNAME shop"], round: ["GET a", "NOPE"], perSecond: 50 });
    const of = (/** @type {string} */ row, /** @type {string} */ heading) => cell(card(page, "Clients"), row, heading);
    await allRead([of("importer", "Requests"), 400], [of("shop", "Requests"), 100], [of("shop", "Errors"), 50]);
    assert.match(await card(page, "Clients").locator("tbody tr").first().innerText(), /importer\s+batch\s+redis-py/);

    await button(page, "Limit batch").click();
    await page.getByLabel("Requests a second").fill("150");
    await confirm(page, "Set the limit");
    await page.getByRole("radio", { name: "User" }).check();
    await allRead([of("batch", "Requests"), 150], [of("default", "Requests"), 100]);
    await sees(of("batch", "Requests"), "limited");

    await button(page, "Disconnect importer").click();
    await confirm(page, "Disconnect");
    await waitUntil("its connection to close", () => importer.isClosed);
    assert.doesNotMatch(importer.replies, /^-/m);
  }));

test("slots whose figures do not come are not shown as empty", () =>
  visit(browser, `${cluster.url}/#slots?select=0`, async (page) => {
    await sees(card(page, "Slot map"), /1 slot selected · \d+ key/);
    await page.route("**/api/v1/slots", (route) => route.abort());
    await sees(card(page, "Slot map"), "1 slot selected · keys and memory unknown");
    await sees(cell(card(page, "Shares"), "Group 1", "Memory"), "unknown");
  }));

// It comes last, since it ends with a loss of data.
test("a frozen group's figures are unknown, and promoting an empty server says that all is lost", async (context) => {
  const frozen = (await cluster.group(2))?.servers.toReversed() ?? [];
  for (const { pid } of frozen) process.kill(pid, "SIGSTOP");
  context.after(() => frozen.forEach(({ pid }) => process.kill(pid, "SIGCONT")));
  mkdirSync(`${cluster.dir}/empty`);
  const args = ["--coordinator", cluster.coordinator, "--group", "2", "--port", "0", "--dir", `${cluster.dir}/empty`];
  const server = await start(["server", ...args], /listening on (\S+?),?\s/);
  context.after(server.stop);
  const addr = server.found[1];

  await visit(browser, cluster.url, async (page) => {
    await sees(headline(page, "Keys"), "Unknown");
    await sees(cell(card(page, "Busiest groups"), "Group 2", "Memory"), "unknown");
    await openTab(page, "Groups");
    await sees(cell(card(page, "Groups and servers"), frozen[1].addr, "Keys"), "unknown");

    await button(page, `Promote ${addr}`).click();
    await sees(
      page.getByRole("dialog"),
      /holds nothing of the group's.* last reported [\d,]+ keys.*all of the group's data is lost/,
    );
    assert.ok(await button(page.getByRole("dialog"), "Promote").isDisabled());
    await page.getByLabel("Accept this loss").check();
    await confirm(page, "Promote");
    await waitUntil("the empty server to lead", () => cluster.redis(`EXISTS ${IN_GROUP_2}`) === "0");

    await openTab(page, "Events");
    await page.getByLabel("Filter events").fill("failover");
    await sees(card(page, "Events"), `An operator made ${addr} the primary of group 2`);
    assert.equal(await card(page, "Events").getByText("ACL SETUSER").count(), 0);
  });
});
