"""redis-py, in both protocols."""

import os
import time
from concurrent.futures import ThreadPoolExecutor

import redis
from redis.cache import CacheConfig

KEYS = [f"key:{number}" for number in range(30)]


def pipelines(r):
    # The default pipeline is a MULTI block.
    for transaction in (True, False):
        pipe = r.pipeline(transaction=transaction)
        for key in KEYS:
            pipe.set(key, key).append(key, "!")
        assert pipe.mget(KEYS).execute()[-1] == [key + "!" for key in KEYS]
    assert sorted(r.scan_iter("key:*", count=7)) == sorted(KEYS)


def lock(r):
    def add_one(_):
        with r.lock("lock", timeout=60, sleep=0.001) as held:
            r.set("guarded", int(r.get("guarded") or 0) + 1)
            held.extend(1)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(add_one, range(40)))
    assert r.get("guarded") == "40"


def watched_transfers(r):
    def transfer(pipe):
        left, right = pipe.mget("foo", "a")
        pipe.multi()
        pipe.mset({"foo": int(left) - 1, "a": int(right) + 1})

    r.mset({"foo": 40, "a": 0})
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: r.transaction(transfer, "foo", "a"), range(40)))
    assert r.mget("foo", "a") == ["0", "40"]


def scripts(r):
    count = r.register_script("return redis.call('exists', unpack(KEYS))")
    r.script_flush()
    assert count(keys=KEYS) == len(KEYS)
    assert count(keys=KEYS[:2], client=r.pipeline()).execute() == [2]


def messages(r):
    with r.pubsub() as listener, ThreadPoolExecutor(1) as pool:
        listener.psubscribe("news.*")
        assert listener.get_message(timeout=60)["type"] == "psubscribe"
        assert r.publish("news.today", "hello") == 1
        assert listener.get_message(timeout=60)["data"] == "hello"
        popped = pool.submit(r.blpop, ["q1", "q2", "q3", "q4"])
        r.rpush("q3", "job")
        assert list(popped.result()) == ["q3", "job"]


def introspection(r):
    assert r.info()["redis_version"] == "8.6.2"
    assert r.client_info()["name"] == "tests"
    assert "tests" in [client["name"] for client in r.client_list()]
    assert r.config_get("maxmemory-policy") == {"maxmemory-policy": "noeviction"}
    assert r.command()["get"]["arity"] == 2


def client_side_cache():
    port = int(os.environ["PORT"])
    writer, reader = redis.Redis("127.0.0.1", port), redis.Redis("127.0.0.1", port, protocol=3, cache_config=CacheConfig())
    for value in (b"old", b"new"):
        writer.mset(dict.fromkeys(KEYS, value))
        deadline = time.monotonic() + 60
        while any(reader.get(key) != value for key in KEYS):
            assert time.monotonic() < deadline, "the cache keeps an old value"
    assert reader.get_cache().size == len(KEYS)


client_side_cache()
for protocol in (2, 3):
    client = redis.Redis(
        "127.0.0.1", int(os.environ["PORT"]), db=protocol, protocol=protocol, client_name="tests", decode_responses=True
    )
    for check in (pipelines, lock, watched_transfers, scripts, messages, introspection):
        check(client)
