// ioredis and node-redis.

import assert from "node:assert/strict";
import { once } from "node:events";
import Redis from "ioredis";
import { createClient } from "redis";

const port = Number(process.env.PORT);
const keys = Array.from({ length: 30 }, (_, number) => `key:${number}`);

async function ioredis() {
  const redis = new Redis(port, "127.0.0.1");
  const [listener, waiter] = [redis.duplicate(), redis.duplicate()];
  await redis.pipeline(keys.map((key) => ["set", key, 1])).exec();
  await redis.watch(keys);
  const results = await redis.multi(keys.map((key) => ["incr", key])).exec();
  assert.deepEqual(results, Array(30).fill([null, 2]));

  redis.defineCommand("count", { lua: "return redis.call('exists', unpack(KEYS))" });
  assert.equal(await redis.count(keys.length, ...keys), 30);
  assert.deepEqual((await redis.scanStream({ count: 7 }).toArray()).flat().sort(), keys.toSorted());

  await listener.subscribe("news");
  const [[, message], receivers] = await Promise.all([once(listener, "message"), redis.publish("news", "hello")]);
  assert.deepEqual([message, receivers], ["hello", 1]);
  const [popped] = await Promise.all([waiter.brpop("q1", "q2", "q3", 0), redis.lpush("q2", "job")]);
  assert.deepEqual(popped, ["q2", "job"]);
  await Promise.all([redis, listener, waiter].map((client) => client.quit()));
}

/** @param {2 | 3} RESP */
async function nodeRedis(RESP) {
  const redis = await createClient({ url: `redis://127.0.0.1:${port}/${RESP}`, RESP }).connect();
  const listener = await redis.duplicate().connect();
  await redis.mSet(keys.map((key) => [key, "1"]));
  const block = redis.multi().rename(keys[0], "renamed").hSet("hash", { field: "value" }).del(keys.slice(10));
  assert.deepEqual(await block.exec(), ["OK", 1, 20]);
  assert.deepEqual({ ...(await redis.hGetAll("hash")) }, { field: "value" });

  let scanned = 0;
  for await (const batch of redis.scanIterator({ MATCH: "key:*" })) scanned += batch.length;
  assert.equal(scanned, 9);

  let deliver;
  const message = new Promise((resolve) => (deliver = resolve));
  await listener.pSubscribe(`news${RESP}.*`, deliver);
  assert.equal(await redis.publish(`news${RESP}.today`, "hello"), 1);
  assert.equal(await message, "hello");
  await Promise.all([redis.close(), listener.close()]);
}

await ioredis();
await nodeRedis(2);
await nodeRedis(3);
