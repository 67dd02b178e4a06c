"""Uses a cluster as an application would, through redis-py. Arguments: HOST:PORT PASSWORD CA_FILE"""

import sys
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import redis

address, password, ca_file = sys.argv[1:]
client = redis.Redis.from_url(f"rediss://:{password}@{address}/0", ssl_ca_certs=ca_file, client_name="suite")

assert client.hset("user", mapping={"name": "Ada", "bytes": b"\x00\xff"}) == 2
assert client.hgetall("user") == {b"name": b"Ada", b"bytes": b"\x00\xff"}
assert client.pipeline().set("count", 0).expire("count", 1000).ttl("count").execute() == [True, True, 1000]
assert client.pipeline(transaction=False).rpush("jobs", 1, 2).blpop("jobs").execute() == [2, (b"jobs", b"1")]
assert sorted(client.scan_iter(count=1)) == [b"count", b"jobs", b"user"]
assert client.info()["loading"] == 0


def add_one(pipeline: Any) -> None:
    count = int(pipeline.get("count"))
    pipeline.multi()
    pipeline.set("count", count + 1)


with ThreadPoolExecutor(4) as pool:
    for attempt in [pool.submit(client.transaction, add_one, "count") for _ in range(40)]:
        attempt.result()
assert client.get("count") == b"40"
