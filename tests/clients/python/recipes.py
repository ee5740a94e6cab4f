"""Runs the code in the manual's page of recipes, and checks that each does what the page says."""

import os
import re
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import redis

r = redis.Redis("127.0.0.1", int(os.environ["PORT"]), decode_responses=True)
recipes = {"r": r}
for block in re.findall(r"```python\n(.*?)```", Path(sys.argv[1]).read_text(), re.DOTALL):
    exec(block, recipes)

token = recipes["acquire"]("report", 60_000)
assert token and recipes["acquire"]("report", 60_000) is None
assert not recipes["release"]("report", "another token")
assert recipes["release"]("report", token) and recipes["acquire"]("report", 60_000)

with ThreadPoolExecutor(8) as pool:
    assert sum(pool.map(lambda _: recipes["allow"]("ann", 25, 600_000), range(100))) == 25
assert recipes["allow"]("bob", 25, 600_000)

asked = []


def load(product):
    asked.append(product)
    return f"product {product}" if product < 100 else None


recipes["remember_products"](range(100))
for _ in range(2):
    assert [recipes["get_product"](product, load) for product in range(100)] == [f"product {n}" for n in range(100)]
assert len(asked) == 100
assert not any(recipes["get_product"](product, load) for product in range(100, 600))
assert len(asked) < 110

for number in range(100):
    recipes["cache"](f"page:{number}", "text", 10_000)
lives = {r.ttl(f"page:{number}") for number in range(100)}
assert len(lives) > 50 and 9_900 <= min(lives) and max(lives) <= 11_000
