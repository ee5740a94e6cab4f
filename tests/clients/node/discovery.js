// ioredis's Sentinel and Cluster clients, given a proxy as their only address.

import assert from "node:assert/strict";
import { once } from "node:events";
import Redis from "ioredis";

const nodes = [{ host: "127.0.0.1", port: Number(process.env.PORT) }];
const isCluster = process.argv[2] === "cluster";
const connect = () => (isCluster ? new Redis.Cluster(nodes) : new Redis({ sentinels: nodes, name: "mymaster" }));
const [redis, listener] = [connect(), connect()];
const keys = Array.from({ length: 200 }, (_, number) => `node:${number}`);

await Promise.all(keys.map((key) => redis.set(key, key)));
assert.deepEqual(await Promise.all(keys.map((key) => redis.get(key))), keys);
if (isCluster) assert.equal(redis.nodes("master").length, 2);
const results = await redis.multi().incr("{node}a").incr("{node}b").exec();
assert.deepEqual(results, Array(2).fill([null, 1]));
assert.equal(await redis.eval("return redis.call('get', KEYS[1])", 1, keys[7]), keys[7]);

await listener.subscribe("node-news");
const [[, message]] = await Promise.all([once(listener, "message"), redis.publish("node-news", "hello")]);
assert.equal(message, "hello");
await Promise.all([redis.quit(), listener.quit()]);
