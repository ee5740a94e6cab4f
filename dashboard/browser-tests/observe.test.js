// An operator looks at a cluster, and the page holds up when keys are hostile or the dashboard is away.

import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer } from "node:http";
import { after, test } from "node:test";
import { button, card, launch, sees, visit } from "./browser.js";
import { start, startCluster, waitUntil } from "./cluster.js";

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

test("the overview tells which group is hot and why, without a reload", () =>
  visit(browser, cluster.url, async (page) => {
    await sees(card(page, "Health"), "The cluster is healthy");
    const signs = [
      card(page, "Health").getByText("Group 1 is hot"),
      card(page, "Busiest groups").getByText("{}trending"),
      card(page, "Requests").locator("strong", { hasText: /\d{3}|K/ }),
      card(page, "Latency").locator("strong", { hasText: /[µm]s/ }),
    ];
    for (const sign of signs) {
      await waitUntil(`${sign}`, () => cluster.redis(...Array(1000).fill("GET {}trending")) === "" && sign.isVisible());
    }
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
  await visit(browser, `http://${dashboard.found[1]}/#groups`, async (page) => {
    const signIn = async (/** @type {string} */ password) => {
      await page.getByLabel("Password").fill(password);
      await page.keyboard.press("Enter");
    };
    await signIn("a guess");
    await sees(page.getByRole("alert"), "The password is wrong");
    await signIn("may look");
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
