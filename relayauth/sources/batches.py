"""Puts a cache, the merging of concurrent loads and a time limit in front of one source."""

import asyncio
from collections.abc import Callable, Hashable
from typing import Any, Protocol, runtime_checkable

from relayauth.audit.telemetry import count_source_failures, source_call
from relayauth.cache import Cache
from relayauth.config.limits import ID_LENGTH, LOADED_VALUES
from relayauth.config.services import Source
from relayauth.errors import UnavailableError, printable
from relayauth.flight import SingleFlight
from relayauth.pauses import PausedError
from relayauth.policy.plans.entities import Found, Missing, Row, weight_of
from relayauth.policy.plans.plan import Plan

Key = tuple[str, Hashable, str]
"""The key of a cached row: the tenant, a value for whose credentials are sent, and the id."""

_TOO_LONG = Missing(f"its id is over the limit of {ID_LENGTH} characters")
_ROW_AS_VALUES = 10


class RowFinder(Protocol):
    """Finds the rows of one source by their ids. Each kind of source has its own finder."""

    async def find(self, ids: list[str], tenant: str, subject: Any) -> Found:
        """Return, for each id, its row or the reason why it has none.

        Any exception means that the source is down.
        """


@runtime_checkable
class AtHand(Protocol):
    """A RowFinder that can sometimes answer at once, without a task or a thread."""

    def at_once(self, ids: list[str], tenant: str) -> Found | None:
        """Return what `find` would, or None if that would take a wait or much work."""


@runtime_checkable
class Listable(Protocol):
    """A RowFinder whose ids can be listed, as an AuthZEN search needs."""

    async def ids(
        self, tenant: str, plan: Plan | None, after: str | int | None, limit: int
    ) -> list[str | int]:
        """Return up to `limit` of the ids that follow `after`, in order and as they are stored.

        No id is left out that the tenant has and `plan` allows, but others may be among them. Fewer
        than `limit` ids means that there are no more.
        """


class Batches:
    """One source as requests use it: rows are cached, and loads are merged and limited in time."""

    def __init__(
        self,
        name: str,
        source: Source,
        rows: RowFinder,
        holder: Callable[[Any], Hashable],
        clock: Callable[[], float],
    ) -> None:
        self.source = source
        self.rows = rows
        self._at_hand = rows if isinstance(rows, AtHand) else None
        self._name = name
        count_source_failures(name, 0)
        self._holder = holder
        self._clock = clock
        self._loads: SingleFlight[Found] = SingleFlight(isolated=True)
        self._kept: Cache[Key, tuple[Row, float]] = Cache(
            "source_rows",
            LOADED_VALUES,
            weight=_weight,
            until=lambda kept: kept[1],
            clock=clock,
            owner=lambda key, _kept: key[0],
        )

    async def load(
        self, ids: list[str], tenant: str, subject: Any, *, seconds: float, fresh: bool = False
    ) -> Found:
        """Return the row of each id, from the cache, from a load under way or from a new load.

        With `fresh`, nothing is used that was asked for before now. Raises UnavailableError if the
        source fails, or takes longer than `seconds`.
        """
        holder, keeps = self._holder(subject), self.source.cache_ttl
        found: Found = {}
        tasks: dict[str, asyncio.Task[Found]] = {}
        new = []
        for id_ in ids:
            if len(id_) > ID_LENGTH:
                found[id_] = _TOO_LONG
            elif keeps and not fresh and (kept := self._kept.get((tenant, holder, id_))):
                found[id_] = kept[0]
            elif not fresh and (task := self._loads.running((tenant, holder, id_))):
                tasks[id_] = task
            else:
                new.append(id_)
        if new and seconds > 0 and (at_once := self._at_once(new, tenant, holder)):
            found |= at_once
        elif new:
            keys = [(tenant, holder, id_) for id_ in new]
            task = self._loads.start_anew(keys, self._find(new, tenant, holder, subject))
            tasks |= dict.fromkeys(new, task)
        if tasks and (await asyncio.wait(set(tasks.values()), timeout=max(seconds, 0)))[1]:
            raise self._too_slow()
        return found | {id_: task.result()[id_] for id_, task in tasks.items()}

    async def ids(
        self, tenant: str, plan: Plan | None, after: str | int | None, limit: int
    ) -> list[str | int]:
        """List the ids of a Listable source. Raises UnavailableError if it fails or is slow."""
        assert isinstance(self.rows, Listable)
        try:
            with source_call(self._name):
                async with asyncio.timeout(self.source.timeout) as deadline:
                    return await self.rows.ids(tenant, plan, after, limit)
        except Exception as error:
            raise self._failure(error, is_late=deadline.expired()) from None

    def _at_once(self, ids: list[str], tenant: str, holder: Hashable) -> Found | None:
        if self._at_hand is None:
            return None
        until = self._clock() + self.source.cache_ttl
        try:
            found = self._at_hand.at_once(ids, tenant)
        except Exception as error:
            raise self._failure(error, is_late=False) from None
        for id_, row in (found or {}).items():
            self._keep((tenant, holder, id_), row, until)
        return found

    async def _find(self, ids: list[str], tenant: str, holder: Hashable, subject: Any) -> Found:
        until, me = self._clock() + self.source.cache_ttl, asyncio.current_task()
        found: Found = {}
        try:
            with source_call(self._name):
                async with asyncio.timeout(self.source.timeout) as limit:
                    found = await self.rows.find(ids, tenant, subject)
            return found
        except (Exception, SystemExit) as error:
            raise self._failure(error, is_late=limit.expired()) from None
        finally:
            for id_ in ids:
                # If a fresh load has taken this load's place, this load's row may be the older.
                if self._loads.running(key := (tenant, holder, id_)) is me:
                    self._keep(key, found.get(id_), until)

    def _keep(self, key: Key, row: Row | Missing | None, until: float) -> None:
        """Cache the newest answer for a key, so that no load still under way can replace it."""
        self._loads.forget(key)
        if self.source.cache_ttl and isinstance(row, dict):
            self._kept.put(key, (row, until))
        elif self.source.cache_ttl:
            self._kept.discard(key)

    def _failure(self, error: BaseException, *, is_late: bool) -> UnavailableError:
        count_source_failures(self._name)
        return self._too_slow() if is_late else self._down(error)

    def _too_slow(self) -> UnavailableError:
        seconds = self.source.timeout
        return UnavailableError(f"the source of {self._name} did not answer in {seconds:g} s")

    def _down(self, error: BaseException) -> UnavailableError:
        while isinstance(error, BaseExceptionGroup):
            error = error.exceptions[0]
        why = printable(" ".join(f"{error} {getattr(error, 'detail', '')}".split())[:500])
        kind = "" if type(error) in (ValueError, PausedError) else f"{type(error).__name__}: "
        wait = error.retry_after if isinstance(error, UnavailableError) else 1
        return UnavailableError(f"the source of {self._name} failed: {kind}{why}", wait)


def _weight(kept: tuple[Row, float]) -> int:
    return _ROW_AS_VALUES + weight_of(kept[0])
