// BullMQ: plain, delayed, prioritised and retried jobs, and a parent that waits for its children.

import assert from "node:assert/strict";
import { FlowProducer, Queue, QueueEvents, Worker } from "bullmq";
import Redis from "ioredis";

const connection = { host: "127.0.0.1", port: Number(process.env.PORT) };
const redis = new Redis(connection);
const queue = new Queue("squares", { connection });
const events = new QueueEvents("squares", { connection });
const flows = new FlowProducer({ connection });
const options = [{}, { delay: 20 }, { priority: 5 }, { attempts: 2 }, { lifo: true }];

/** @param {import("bullmq").Job} job */
async function work(job) {
  if (job.opts.attempts === 2 && job.attemptsMade === 0) throw new Error("the first attempt fails");
  await redis.incr("runs");
  if (job.name === "sum") return Object.values(await job.getChildrenValues()).reduce((sum, n) => sum + n);
  return job.data.number ** 2;
}

const worker = new Worker("squares", work, { connection, concurrency: 4 });
for (const part of [queue, events, worker]) part.on("error", assert.ifError);
await events.waitUntilReady();

for (let round = 1, isLast = false; !isLast; round++) {
  isLast = await redis.exists("enough");
  const jobs = await queue.addBulk(options.map((opts, number) => ({ name: "square", data: { number }, opts })));
  const children = [3, 4].map((number) => ({ name: "square", queueName: "squares", data: { number } }));
  jobs.push((await flows.add({ name: "sum", queueName: "squares", children })).job);
  assert.deepEqual(await Promise.all(jobs.map((job) => job.waitUntilFinished(events))), [0, 1, 4, 9, 16, 25]);
  assert.equal(Number(await redis.get("runs")), round * 8);
  console.log(`round ${round} done`);
}
assert.equal(await queue.getFailedCount(), 0);
process.exit(0);
