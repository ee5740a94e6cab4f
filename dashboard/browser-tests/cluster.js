// A real cluster under `kiloslot up`, and the ways in which tests look at it from outside the page.

import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as pause } from "node:timers/promises";

export const DEADLINE_MS = 60_000;
const BINARY = process.env.KILOSLOT_BIN ?? join(import.meta.dirname, "../../target/debug/kiloslot");

/**
 * @param {string} what
 * @param {() => unknown} condition
 */
export async function waitUntil(what, condition) {
  for (const deadline = Date.now() + DEADLINE_MS; !(await condition()); await pause(50)) {
    if (Date.now() > deadline) throw new Error(`timed out waiting for ${what}`);
  }
}

/**
 * Runs kiloslot until it prints something that matches `ready`. It ends with this process at the latest.
 * @param {string[]} args
 * @param {RegExp} ready
 * @param {Record<string, string>} [variables]
 */
export async function start(args, ready, variables) {
  const child = spawn("setpriv", ["--pdeathsig=KILL", BINARY, ...args], { env: { ...process.env, ...variables } });
  const ended = once(child, "exit");
  let output = "";
  for (const stream of [child.stdout, child.stderr]) stream.on("data", (text) => (output += text));
  await waitUntil(`kiloslot ${args[0]}`, () => ready.test(output) || child.exitCode !== null);
  const found = ready.exec(output);
  if (!found) throw new Error(`kiloslot ${args[0]} ended: ${output}`);
  return { found, stop: () => (child.kill("SIGINT"), ended) };
}

/**
 * @param {string} port a proxy's or a server's
 * @param {string[]} lines commands as redis-cli reads them
 */
export const redisAt = (port, ...lines) =>
  execFileSync("redis-cli", ["-p", port], { input: lines.join("\n"), encoding: "utf8" }).trim();

/** @param {string[]} args for `kiloslot up` */
export async function startCluster(...args) {
  const dir = mkdtempSync(join(tmpdir(), "kiloslot-page-"));
  const up = await start(
    ["up", "--port=0", "--dashboard-port=0", "--threads=1", `--dir=${dir}`, ...args],
    /redis-cli -p (\d+)\)\s+dashboard\s+(\S+)\s+coordinator\s+(\S+)\n/,
  );
  const [, port, url, coordinator] = up.found;
  /** @returns {Promise<Api["Status"]>} */
  const status = async () => (await fetch(`${url}/api/v1/status`)).json();
  return {
    dir,
    port,
    url,
    coordinator,
    status,
    /** @param {string[]} lines commands as redis-cli reads them */
    redis: (...lines) => redisAt(port, ...lines),
    /** @param {string} line */
    admin: (line) => execFileSync(BINARY, ["admin", "--dashboard", url, ...line.split(" ")], { encoding: "utf8" }),
    /** @param {number} id */
    group: async (id) => (await status()).groups.find((group) => group.id === id),
    async stop() {
      await up.stop();
      rmSync(dir, { recursive: true });
    },
  };
}
