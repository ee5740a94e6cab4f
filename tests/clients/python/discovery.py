"""redis-py's Sentinel and Cluster clients, given a proxy as their only address."""

import os
import sys

import redis

PORT = int(os.environ["PORT"])
KEYS = [f"python:{number}" for number in range(200)]

if sys.argv[1] == "sentinel":
    sentinel = redis.Sentinel([("127.0.0.1", PORT)], decode_responses=True)
    writer, reader = sentinel.master_for("mymaster"), sentinel.slave_for("mymaster")
else:
    writer = reader = redis.RedisCluster("127.0.0.1", PORT, decode_responses=True)
    assert len(writer.get_primaries()) == 2

pipe = writer.pipeline()
for key in KEYS:
    pipe.set(key, key)
assert all(pipe.execute())
assert [reader.get(key) for key in KEYS] == KEYS
assert set(reader.scan_iter("python:*")) == set(KEYS)
with writer.lock("python-lock", timeout=60):
    assert writer.eval("return redis.call('incr', KEYS[1])", 1, "python-count") == 1

listener = reader.pubsub()
listener.subscribe("python-news")
assert listener.get_message(timeout=60)["type"] == "subscribe"
writer.publish("python-news", "hello")
assert listener.get_message(timeout=60)["data"] == "hello"
assert writer.delete(*KEYS) == len(KEYS)
