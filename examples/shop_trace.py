#!/usr/bin/env python3
"""Prints five minutes of a made-up shop's requests as a trace, for the gallery in docs/gallery.md."""

import random
from collections.abc import Callable
from dataclasses import dataclass

SECONDS = 300
REQUESTS_PER_SECOND = 1000
RANDOM = random.Random(1)


def popular(keys: int) -> Callable[[int], int]:
    """A few keys get most of the requests."""
    return lambda _: int(keys ** RANDOM.random())


def any_of(keys: int) -> Callable[[int], int]:
    return lambda _: int(keys * RANDOM.random())


def always_new(request: int) -> int:
    return request


@dataclass
class Kind:
    name: str
    percent: int
    key: Callable[[int], int]
    size: int
    ttl_seconds: int = 0
    cost_micros: int = 1000
    flags: int = 0


KINDS = [
    Kind("product", 55, popular(200_000), size=1000),
    Kind("image", 4, popular(20_000), size=20_000),
    Kind("search", 14, popular(100_000), size=1500, ttl_seconds=30),
    Kind("cart", 3, any_of(2000), size=600),
    Kind("account", 4, any_of(3000), size=400, flags=2),
    Kind("report", 2, any_of(1200), size=1000, cost_micros=200_000),
    Kind("crawl", 18, always_new, size=1500),
]


def main() -> None:
    print("time,key,size,ttl,cost,flags")
    weights = [kind.percent for kind in KINDS]
    for request in range(SECONDS * REQUESTS_PER_SECOND):
        (kind,) = RANDOM.choices(KINDS, weights)
        key = f"{kind.name}:{kind.key(request)}"
        print(request / REQUESTS_PER_SECOND, key, kind.size, kind.ttl_seconds, kind.cost_micros, kind.flags, sep=",")


if __name__ == "__main__":
    main()
