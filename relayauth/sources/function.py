"""Finds rows by calling one of the server's own Python functions."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

from relayauth.config.limits import LOADED_ENTITIES
from relayauth.config.model import EntityType
from relayauth.policy.plans.entities import Found
from relayauth.shares import SharedThreads
from relayauth.sources.modules import object_named
from relayauth.sources.rows import Spell, by_id, field_of, is_object, read

_FEW = 32
_THREADS = 32


class FunctionRows:
    """Finds rows by calling the function that a source names, with the ids and the tenant."""

    def __init__(self, name: str, folder: Path, entity: EntityType | None, spell: Spell) -> None:
        """Import the function. Raises ValueError if there is no such function."""
        self._function = _function_named(name, folder)
        self._entity = entity
        self._spell = spell
        # The source has threads of its own, so that a function which hangs holds up no tool and no
        # other source.
        self._threads = SharedThreads(_THREADS, "relayauth-source")

    async def find(self, ids: list[str], tenant: str, subject: Any) -> Found:
        if inspect.iscoroutinefunction(self._function):
            rows = self._function(list(ids), tenant)
        else:
            rows = await self._threads.run(tenant, partial(self._function, list(ids), tenant))
        if inspect.isawaitable(rows):
            rows = await rows
        if inspect.isasyncgen(rows):
            rows = [row async for row in rows]
        if type(rows) is list and len(rows) <= _FEW and all(type(row) is dict for row in rows):
            return self._found(rows, ids, tenant)
        # A generator, or an attribute of an ORM's object, may still wait for a database.
        return await self._threads.run(tenant, partial(self._found, rows, ids, tenant))

    def _found(self, rows: Any, ids: list[str], tenant: str) -> Found:
        if isinstance(rows, Mapping | str) or not isinstance(rows, Iterable):
            raise TypeError(f"it returned a {type(rows).__name__}, not a list of rows")
        if len(rows := list(islice(rows, 2 * LOADED_ENTITIES + 1))) > 2 * LOADED_ENTITIES:
            raise ValueError("it returned too many rows; return only those that are asked for")
        match rows:
            case [only] if not self._entity and is_object(only) and field_of(only, "id") is None:
                return {ids[0]: read(None, only, tenant)}  # one subject is asked for at a time
        return by_id(self._entity, rows, ids, tenant, self._spell)


def _function_named(text: str, folder: Path) -> Callable[..., Any]:
    function: Callable[..., Any] = object_named(text, folder, "function")
    try:
        inspect.signature(function).bind([], "")
    except TypeError:
        name = text.rpartition(":")[2]
        raise ValueError(f"{name} must take two arguments: ids and tenant") from None
    return function
