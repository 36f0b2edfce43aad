"""The one type of cache. Each has a bound, may be shared by threads, and counts its look-ups."""

import math
import threading
import time
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass
from functools import wraps
from typing import Any, Generic, ParamSpec, TypeVar

import cachetools

K = TypeVar("K", bound=Hashable)
V = TypeVar("V")
P = ParamSpec("P")


@dataclass(slots=True)
class Lookups:
    """How many look-ups in a cache have found a value, and how many have not."""

    hits: int = 0
    misses: int = 0


LOOKUPS: defaultdict[str, Lookups] = defaultdict(Lookups)
"""The hits and misses of the caches, by name. Caches that have the same name, one for each tenant
say, add up."""


class Cache(Generic[K, V]):
    """A cache that drops its least recently used entries when it is full.

    An entry counts as 1 towards `size`, unless `weight` gives more. If `until` is given, it says
    at what time of `clock` a value expires. With `by_age`, the oldest entry is dropped whether it
    is used or not. A look-up then changes nothing, and takes a third of the time. With `owner`, it
    is the oldest entry of the owner that holds the most, so that no tenant pushes out another.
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
        owner: Callable[[K, V], Hashable] | None = None,
    ) -> None:
        self._lookups = LOOKUPS[name]
        self._lock = threading.Lock()
        # cachetools refuses a value that is heavier than the whole cache.
        weigh = None if weight is None else lambda value: min(weight(value), size)
        self._entries: cachetools.Cache[K, V]
        self._by_age = by_age and until is None and owner is None

        def expiry(_key: K, value: V, _now: float) -> float:
            return until(value) if until else math.inf

        if owner:
            self._entries = _FairCache(owner, size, expiry, clock, weigh)
        elif until:
            self._entries = cachetools.TLRUCache(size, expiry, clock, weigh)
        else:
            self._entries = (cachetools.FIFOCache if by_age else cachetools.LRUCache)(size, weigh)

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


class _FairCache(cachetools.TLRUCache):  # type: ignore[type-arg]
    """A cache that, when it is full, drops the oldest entry of the owner that holds the most."""

    def __init__(self, owner: Callable[[Any, Any], Hashable], *terms: Any) -> None:
        super().__init__(*terms)
        self._owner = owner
        self._weights: dict[Hashable, OrderedDict[Hashable, float]] = defaultdict(OrderedDict)
        """The weight of each key, by owner. An owner's oldest key is first."""
        self._held: dict[Hashable, float] = defaultdict(float)

    def __setitem__(self, key: Hashable, value: Any) -> None:
        if cachetools.Cache.__contains__(self, key):
            del self[key]
        super().__setitem__(key, value)
        owner, weight = self._owner(key, value), self.getsizeof(value)
        if cachetools.Cache.__contains__(self, key):  # it may have expired before it was put
            self._weights[owner][key] = weight
            self._held[owner] += weight

    def __delitem__(self, key: Hashable) -> None:
        self._forget(key, cachetools.Cache.__getitem__(self, key))
        with suppress(KeyError):  # it has expired just now, and is removed all the same
            super().__delitem__(key)

    def expire(self, time: float | None = None) -> list[tuple[Hashable, Any]]:
        expired = list(super().expire(time))
        for key, value in expired:
            self._forget(key, value)
        return expired

    def popitem(self) -> tuple[Hashable, Any]:
        if not self._held:
            raise KeyError("the cache is empty")
        key = next(iter(self._weights[max(self._held, key=self._held.__getitem__)]))
        value = cachetools.Cache.__getitem__(self, key)
        del self[key]
        return key, value

    def clear(self) -> None:
        super().clear()
        self._weights.clear()
        self._held.clear()

    def _forget(self, key: Hashable, value: Any) -> None:
        owner = self._owner(key, value)
        self._held[owner] -= self._weights[owner].pop(key)
        if not self._weights[owner]:
            del self._held[owner], self._weights[owner]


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
