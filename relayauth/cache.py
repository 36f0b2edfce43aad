"""The one type of cache. Each has a bound, may be shared by threads, and counts its look-ups."""

import threading
import time
from collections import defaultdict
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import wraps
from typing import Any, Generic, ParamSpec, TypeVar

import cachetools

K = TypeVar("K", bound=Hashable)
V = TypeVar("V")
P = ParamSpec("P")


@dataclass(slots=True)
class Lookups:
    hits: int = 0
    misses: int = 0


LOOKUPS: defaultdict[str, Lookups] = defaultdict(Lookups)
"""The counts for each name. Caches that have the same name, one for each tenant say, add up."""


class Cache(Generic[K, V]):
    """A cache that drops its least recently used entries when it is full.

    An entry counts as 1 towards `size`, unless `weight` gives more. If `until` is given, it says
    at what time of `clock` a value expires. With `by_age`, the oldest entry is dropped whether it
    is used or not. A look-up then changes nothing, and takes a third of the time.
    """

    __slots__ = ("_by_age", "_entries", "_lock", "_lookups")

    def __init__(
        self,
        name: str,
        size: int,
        *,
        weight: Callable[[V], int] | None = None,
        until: Callable[[V], float] | None = None,
        clock: Callable[[], float] = time.time,
        by_age: bool = False,
    ) -> None:
        self._lookups = LOOKUPS[name]
        self._lock = threading.Lock()
        # cachetools refuses a value that is heavier than the whole cache.
        weigh = None if weight is None else lambda value: min(weight(value), size)
        self._entries: cachetools.Cache[K, V]
        self._by_age = by_age and until is None
        if until is None:
            self._entries = (cachetools.FIFOCache if by_age else cachetools.LRUCache)(size, weigh)
        else:
            self._entries = cachetools.TLRUCache(
                size, lambda _key, value, _now: until(value), clock, weigh
            )

    def get(self, key: K) -> V | None:
        try:
            if self._by_age:
                value = self._entries[key]
            else:
                with self._lock:
                    value = self._entries[key]
        except KeyError:
            self._lookups.misses += 1
            return None
        self._lookups.hits += 1
        return value

    def put(self, key: K, value: V) -> V:
        with self._lock:
            self._entries[key] = value
        return value

    def discard(self, key: K) -> None:
        with self._lock:
            self._entries.pop(key, None)

    def clear(self) -> None:
        with self._lock:
            self._entries.clear()


def memoized(name: str, size: int) -> Callable[[Callable[P, V]], Callable[P, V]]:
    """Keep the results of a function in a Cache, by its arguments."""

    def decorate(function: Callable[P, V]) -> Callable[P, V]:
        # Each result is in a tuple, as it may be None.
        results: Cache[Hashable, tuple[V]] = Cache(name, size, by_age=True)

        @wraps(function)
        def cached(*args: Any, **kwargs: Any) -> V:
            key = (args, *kwargs.items()) if kwargs else args
            if (found := results.get(key)) is None:
                found = results.put(key, (function(*args, **kwargs),))
            return found[0]

        return cached

    return decorate
