// An operator looks at a cluster, and the page holds up when keys are hostile or the dashboard is away.

import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer } from "node:http";
import { after, test } from "node:test";
import { button, card, cell, confirm, launch, openTab, sees, visit } from "./browser.js";
import { redisAt, start, startCluster, waitUntil } from "./cluster.js";
import { send } from "./traffic.js";

const starting = startCluster("--replicas=0", "--slowlog-log-slower-than", "0");
const [cluster, browser] = await Promise.all([starting, launch()]);
after(() => Promise.all([browser.close(), cluster.stop()]));

test("a key named like an HTML tag, and a binary one, stay text", () =>
  visit(browser, cluster.url, async (page) => {
    const [tag, binary] = ["<img src=x onerror=alert(1)>", String.raw`\xff\x00\x0a</td>`];
    cluster.redis(`SET "${tag}" hello EX 7300`, `SET "${binary}" ${"x".repeat(5000)}`);
    await page.getByRole("link", { name: "Keys", exact: true }).click();
    for (const list of ["Hottest keys", "Biggest keys", "Slow log"]) {
      for (const name of [tag, binary]) {
        const shown = card(page, list).getByText(name).first();
        await waitUntil(`${shown}`, () => cluster.redis(`STRLEN "${tag}"`, `STRLEN "${binary}"`) && shown.isVisible());
      }
    }
    const facts = card(page, "Look up a key").getByRole("status");
    await page.getByRole("textbox", { name: "Key" }).fill(tag);
    await page.keyboard.press("Enter");
    await sees(facts, tag);
    assert.match(await facts.innerText(), /Slot\s+\d+\s+Group\s+Group \d\s+Type\s+string\s+Length\s+5 bytes.*In 2 h/s);
    await card(page, "Biggest keys").getByRole("link", { name: binary }).click();
    await sees(facts, "5,000 bytes");
    assert.equal(await page.locator("main img").count(), 0);
  }));

test("a listed key with a long name is looked up, and a look-up never shows an earlier one", () =>
  visit(browser, `${cluster.url}/#keys`, async (page) => {
    const name = `{}${"long".repeat(30_000)}`;
    cluster.redis("SELECT 4", `SETRANGE ${name} 76 x`);
    const [row, facts] = [card(page, "Biggest keys"), card(page, "Look up a key").getByRole("status")];
    assert.deepEqual(
      [await cell(row, "longlong", "DB").innerText(), await cell(row, "longlong", "Slot").innerText()],
      ["4", "0"],
    );
    await row.getByRole("link", { name: "longlong" }).click();
    await sees(facts, "77 bytes");
    await page.getByRole("textbox", { name: "Key" }).fill(name);
    assert.equal(await facts.innerText(), "");
    await page.keyboard.press("Enter");
    await sees(facts, "77 bytes");
  }));

test("a setting shows where it comes from, and the cluster's is unset", () =>
  visit(browser, `${cluster.url}/#settings`, async (page) => {
    const addr = (await cluster.group(1))?.servers[0].addr ?? "";
    const row = card(page, "Settings").locator("tr", { hasText: "maxmemory-samples" });
    redisAt(addr.split(":")[1], "CONFIG SET maxmemory-samples 7");
    await sees(row, "Servers differ");
    cluster.redis("CONFIG SET maxmemory-samples 9");
    await sees(row, "9 the cluster's, at 2 servers");
    await sees(row, "Overrides a server's own");
    await button(page, "Unset maxmemory-samples").click();
    await confirm(page, "Unset");
    await sees(row, "Servers differ");
    await sees(row, `7 the server's own, at ${addr}`);
  }));

test("at a phone's width nothing scrolls sideways or is cut off", (context) =>
  visit(browser, cluster.url, async (page) => {
    await page.setViewportSize({ width: 360, height: 740 });
    const first = [`CLIENT SETNAME ${"worker".repeat(20)}`, `SET ${"session".repeat(20)}:1 1`];
    await send(context, cluster.port, { first, round: [`GET ${"session".repeat(20)}:1`], perSecond: 20 });
    const overflowing = () =>
      [...document.querySelectorAll("body *")]
        .filter(
          (element) => !element.closest("thead, .unseen, svg") && element.getBoundingClientRect().right > innerWidth,
        )
        .map((element) => element.outerHTML.slice(0, 100));
    const tabs = {
      Overview: "session",
      Slots: "session",
      Groups: "Serving",
      Keys: "All keys",
      Clients: "worker",
      Settings: "slowlog",
      Events: "slots",
    };
    for (const [tab, text] of Object.entries(tabs)) {
      await openTab(page, tab);
      await sees(page.getByRole("main"), text);
      assert.deepEqual(await page.evaluate(overflowing), [], tab);
    }
    await openTab(page, "Groups");
    await button(page, "Drain group 1").click();
    await sees(page.getByRole("dialog"), "would move");
    assert.deepEqual(await page.evaluate(overflowing), []);
  }));

test("the overview tells which group is hot and why, without a reload", (context) =>
  visit(browser, cluster.url, async (page) => {
    await sees(card(page, "Health"), "The cluster is healthy");
    const signs = [
      card(page, "Health").getByText("Group 1 is hot"),
      card(page, "Busiest groups").getByText("{}trending"),
      card(page, "Requests").locator("strong", { hasText: /\d{3}|K/ }),
      card(page, "Latency").locator("strong", { hasText: /[µm]s/ }),
    ];
    await send(context, cluster.port, { round: ["GET {}trending"], perSecond: 500 });
    for (const sign of signs) await sign.waitFor();
    await page.getByRole("link", { name: "Slots", exact: true }).click();
    await page.getByRole("radio", { name: "Requests" }).check();
    await page.locator('[data-slot="0"].hot').waitFor();
    assert.equal(await page.locator(".hot").count(), 1);
  }));

test("a lost connection is plain to see, and the page recovers", () =>
  visit(browser, `${cluster.url}/#groups`, async (page) => {
    const { pid } = (await cluster.status()).dashboards[0];
    await sees(card(page, "Proxies"), `127.0.0.1:${cluster.port}`);
    process.kill(pid, "SIGSTOP");
    try {
      await sees(page.getByRole("alert"), "Connection lost");
      assert.ok(await button(page, "Drain group 1").isDisabled());
    } finally {
      process.kill(pid, "SIGCONT");
    }
    await page.getByRole("alert").waitFor({ state: "hidden" });
    assert.ok(await button(page, "Drain group 1").isEnabled());
  }));

test("the theme follows the system, and a choice outlasts a reload", () =>
  visit(browser, cluster.url, async (page) => {
    const background = () => page.evaluate(() => getComputedStyle(document.body).backgroundColor);
    const light = await background();
    await page.emulateMedia({ colorScheme: "dark" });
    assert.notEqual(await background(), light);
    await button(page, "Switch between light and dark").click();
    await page.reload();
    assert.equal(await background(), light);
  }));

test("a password is asked for, and the read-only one can only look", async (context) => {
  const dashboard = await start(
    ["dashboard", "--coordinator", cluster.coordinator, "--listen=127.0.0.1:0"],
    /listening on (\S+)\n/,
    { KILOSLOT_DASHBOARD_PASSWORD: "may act", KILOSLOT_DASHBOARD_READ_ONLY_PASSWORD: "may look" },
  );
  context.after(dashboard.stop);
  await visit(browser, `http://${dashboard.found[1]}/#keys?name=absent`, async (page) => {
    const signIn = async (/** @type {string} */ password) => {
      await page.getByLabel("Password").fill(password);
      await page.keyboard.press("Enter");
    };
    await signIn("a guess");
    await sees(page.getByRole("alert"), "The password is wrong");
    await signIn("may look");
    await sees(card(page, "Look up a key"), "No such key");
    assert.equal(await page.getByRole("alert").count(), 0);
    await openTab(page, "Groups");
    assert.ok(await button(page, "Drain group 1").isDisabled());
    await button(page, "Sign out").click();
    await signIn("may act");
    assert.ok(await button(page, "Drain group 1").isEnabled());
  });
});

test("another site's page changes nothing", async (context) => {
  const site = createServer((_, response) => response.setHeader("content-type", "text/html").end("Elsewhere"));
  await once(site.listen(0, "127.0.0.1"), "listening");
  const page = await browser.newPage();
  context.after(() => page.close().then(() => site.close()));
  await page.goto(`http://127.0.0.1:${/** @type {import("node:net").AddressInfo} */ (site.address()).port}`);
  const session = await page.context().newCDPSession(page);
  await session.send("Network.enable");
  // The page cannot read the answer, but the browser's tools can. They see the site's icon too.
  const answer = new Promise((resolve) =>
    session.on("Network.responseReceivedExtraInfo", ({ headers, statusCode }) => {
      if (headers["content-type"] !== "text/html") resolve(statusCode);
    }),
  );
  const post = (/** @type {string} */ url) =>
    fetch(url, { method: "POST", mode: "no-cors", body: "{}" }).catch(() => {});
  await page.evaluate(post, `${cluster.url}/api/v1/groups`);
  assert.equal(await answer, 403);
  assert.equal((await cluster.status()).groups.length, 2);
});
