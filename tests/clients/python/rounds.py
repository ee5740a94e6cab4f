"""What the job queues' programs share."""

import itertools
import os
import time

import redis

URL = f"redis://127.0.0.1:{os.environ['PORT']}"
connection = redis.Redis.from_url(URL)


def square(number):
    connection.incr("runs")
    return number * number


def wait_until(condition):
    while not condition():
        time.sleep(0.01)


def run_rounds(squares_of, size):
    """Runs rounds until one has begun after the key `enough` appeared. Each job must have run exactly once."""
    for number in itertools.count(1):
        is_last = connection.exists("enough")
        assert squares_of(range(size)) == [n * n for n in range(size)]
        assert int(connection.get("runs")) == number * size
        print(f"round {number} done", flush=True)
        if is_last:
            return
