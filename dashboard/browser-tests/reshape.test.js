// An operator reshapes a cluster from the page. Each test starts from two groups with even shares.

import assert from "node:assert/strict";
import { after, before, beforeEach, test } from "node:test";
import { button, card, cell, confirm, launch, openTab, sees, visit } from "./browser.js";
import { redisAt, startCluster, waitUntil } from "./cluster.js";

const KEY_COUNT = 2000;
const [cluster, browser] = await Promise.all([startCluster("--replicas=1", "--appendonly", "no"), launch()]);
after(() => Promise.all([browser.close(), cluster.stop()]));

before(() => {
  const pairs = Array.from({ length: KEY_COUNT }, (_, number) => `SET key:${number} ${number}`);
  // In slot 0, and big enough to take half a minute at the slowest speed on offer.
  cluster.redis(...pairs, "SETRANGE {}big 30000000 x");
});

beforeEach(() => {
  cluster.admin("cancel");
  for (const id of [1, 2]) cluster.admin(`group weight ${id} 100`);
  cluster.admin("migrate 0-511 --to 1 --wait");
  cluster.admin("migrate 512-1023 --to 2 --wait");
});

/** @param {Record<number, number[][]>} expected each group's ranges */
async function expectSlots(expected) {
  await waitUntil("the moves to end", async () => (await cluster.status()).moves.length === 0);
  const { groups } = await cluster.status();
  assert.deepEqual(Object.fromEntries(groups.map((group) => [group.id, group.slots])), expected);
  assert.equal(cluster.redis("DBSIZE", "GET key:77"), `${KEY_COUNT + 1}\n77`);
}

test("a range is moved by mouse", () =>
  visit(browser, `${cluster.url}/#slots`, async (page) => {
    await page.locator('[data-slot="100"]').hover();
    assert.equal(await page.locator("[data-slot]").count(), 1024);
    await page.mouse.down();
    await page.locator('[data-slot="199"]').hover();
    await page.mouse.up();
    assert.equal(await page.getByLabel("Slots to move").inputValue(), "100-199");
    await button(page, "Review…").click();
    await sees(page.getByRole("dialog"), /100 slots would move: \d{3} keys/);
    assert.deepEqual((await cluster.status()).moves, []);
    await confirm(page, "Start the move");
    // prettier-ignore
    await expectSlots({ 1: [[0, 99], [200, 511]], 2: [[100, 199], [512, 1023]] });
    await sees(page.locator('[data-slot="100"]'), "2");
    await page.getByRole("link", { name: "Events" }).click();
    await sees(card(page, "Events"), "slots 100-199 from group 1 to group 2");
  }));

test("a range is moved by keyboard alone", () =>
  visit(browser, `${cluster.url}/#slots`, async (page) => {
    await page.getByRole("application").focus();
    for (const key of ["End", "Shift+ArrowUp", "Shift+ArrowRight", "Tab", "Enter"]) await page.keyboard.press(key);
    await sees(page.getByRole("dialog"), "64 slots would move");
    for (const key of ["Tab", "Tab", "Enter"]) await page.keyboard.press(key);
    await page.getByRole("dialog").waitFor({ state: "hidden" });
    // prettier-ignore
    await expectSlots({ 1: [[0, 511], [960, 1023]], 2: [[512, 959]] });
  }));

test("a move shows its pace, is paused, and is cancelled after a question", () =>
  visit(browser, `${cluster.url}/#slots`, async (page) => {
    await page.getByLabel("Slots to move").fill("0");
    await button(page, "Review…").click();
    await page.getByRole("combobox", { name: "Speed" }).selectOption("1 MiB/s");
    await confirm(page, "Start the move");
    const moves = card(page, "Moves");
    await sees(moves, /of about (2[89]|3\d)(\.\d)? MiB sent/);
    await sees(moves, /iB\/s · \d\d s left/);
    await moves.getByRole("button", { name: /^Pause move/ }).click();
    await sees(moves, "Paused");

    await moves.getByRole("button", { name: /^Cancel move/ }).click();
    await button(page, "Back").click();
    const [move] = (await cluster.status()).moves;
    assert.equal(move.phase, "paused");
    await button(moves, `Cancel move ${move.id}`).click();
    await confirm(page, `Cancel move ${move.id}`);
    await moves.waitFor({ state: "hidden" });
    await sees(card(page, "Ended moves").locator("tbody tr").first(), "Cancelled");
    await expectSlots({ 1: [[0, 511]], 2: [[512, 1023]] });
  }));

test("a rebalance whose weights have changed is refused, and the new plan is shown", () =>
  visit(browser, `${cluster.url}/#slots`, async (page) => {
    cluster.admin("group weight 2 300");
    await button(page, "Rebalance…").click();
    await sees(page.getByRole("dialog"), "256 slots would move");
    cluster.admin("group weight 2 700");
    await button(page, "Start the rebalance").click();
    await sees(page.getByRole("dialog").getByRole("alert"), "nothing was started");
    await sees(page.getByRole("dialog"), "384 slots would move");
    await expectSlots({ 1: [[0, 511]], 2: [[512, 1023]] });
    await confirm(page, "Start the rebalance");
    await expectSlots({ 1: [[0, 127]], 2: [[128, 1023]] });
  }));

test("a drain shows its progress and its speed, and one that is given up says why and gives the weight back", () =>
  visit(browser, `${cluster.url}/#groups`, async (page) => {
    cluster.admin("group drain 1 --rate 300kb");
    const [{ id }] = (await cluster.status()).moves;
    await sees(card(page, "Groups and servers"), /Draining, \d+%/);
    await sees(card(page, "Moves"), `Move ${id}`);
    await button(page, `Limit 300 KiB/s for move ${id}`).click();
    await page.getByRole("combobox", { name: "Speed" }).selectOption("1 MiB/s");
    await confirm(page, "Set the speed");
    assert.equal((await cluster.status()).moves[0].max_bytes_per_second, 1 << 20);

    const target = (await cluster.group(2))?.servers[0].addr.split(":")[1] ?? "";
    redisAt(target, "CONFIG SET maxmemory 1mb");
    try {
      await sees(cell(card(page, "Ended moves"), "Given up", "Outcome"), "no room left under its maxmemory of 1 MiB");
    } finally {
      redisAt(target, "CONFIG SET maxmemory 0");
    }
    await button(page, "Weight 100 of group 1").waitFor();
    await openTab(page, "Overview");
    await sees(card(page, "Health"), `Move ${id} was given up`);
  }));

test("a bad range, and a move that does not fit, give their reasons in place", () =>
  visit(browser, `${cluster.url}/#slots`, async (page) => {
    await page.getByLabel("Slots to move").fill("5,2000");
    await sees(card(page, "Slot map").getByRole("alert"), "There is no slot 2000");
    assert.ok(await button(page, "Review…").isDisabled());

    cluster.redis("CONFIG SET maxmemory 25mb");
    try {
      await waitUntil("the limit", async () => (await cluster.group(2))?.servers[0].max_memory);
      await page.getByLabel("Slots to move").fill("0");
      await button(page, "Review…").click();
      await sees(page.getByRole("dialog").getByRole("alert"), "Group 2 has no room");
      assert.ok(await button(page, "Start the move").isDisabled());
    } finally {
      cluster.redis("CONFIG SET maxmemory 0");
    }
  }));

test("a group is added, given its share by a rebalance, drained and removed", () =>
  visit(browser, `${cluster.url}/#groups`, async (page) => {
    await button(page, "Add a group…").click();
    await confirm(page, "Add the group");
    await page.getByRole("link", { name: "Slots", exact: true }).click();
    await button(page, "Rebalance…").click();
    await page
      .getByRole("dialog")
      .getByRole("row", { name: /^Group 3 0 ?34[12] / })
      .waitFor();
    await confirm(page, "Start the rebalance");
    await waitUntil("the rebalance", async () => (await cluster.status()).moves.length === 0);
    const shares = (await cluster.status()).groups.map((group) => group.slot_count);
    assert.deepEqual(shares.sort(), [341, 341, 342]);

    await page.getByRole("link", { name: "Groups", exact: true }).click();
    await button(page, "Drain group 3").click();
    await confirm(page, "Start draining");
    await button(page, "Remove group 3").click();
    await confirm(page, "Remove the group");
    assert.equal(await cluster.group(3), undefined);
    assert.equal(cluster.redis("DBSIZE"), String(KEY_COUNT + 1));
  }));

test("a server is added and promoted, and the old primary removed", () =>
  visit(browser, `${cluster.url}/#groups`, async (page) => {
    const addresses = async () => (await cluster.group(2))?.servers.map((server) => server.addr) ?? [];
    const [primary, replica] = await addresses();
    await button(page, "Add a server to group 2").click();
    await confirm(page, "Start the server");
    const added = (await addresses())[2];
    await sees(page.getByRole("row", { name: added }), "In sync");
    await button(page, `Promote ${added}`).click();
    await confirm(page, "Promote");
    await sees(page.getByRole("row", { name: added }), "Primary");
    await button(page, `Remove ${primary}`).click();
    await confirm(page, "Remove the server");
    assert.deepEqual(await addresses(), [added, replica]);
    await expectSlots({ 1: [[0, 511]], 2: [[512, 1023]] });
  }));
