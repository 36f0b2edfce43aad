"""What a person is shown of a call, and how the call is later held to those values."""

import hashlib
import json
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self, TypeVar

from fastmcp.exceptions import FastMCPError
from pydantic import ValidationError as PydanticValidationError

from relayauth.access.offload import offload
from relayauth.access.reading import arguments_read
from relayauth.guard.arguments.validation import Arguments, arguments_of
from relayauth.guard.request import McpRequest, Shown
from relayauth.policy.operation import Operation

T = TypeVar("T")

UNSTEADY = "its arguments come out differently each time that they are validated"

_BLANK = re.compile(
    r"[\u034f\u115f\u1160\u17b4\u17b5\u180b-\u180f\u2800\u3164\ufe00-\ufe0f\uffa0"
    r"\U000e0100-\U000e01ef]"
)
"""Characters that show nothing, though Python calls them printable.

They are fillers and variation selectors.
"""


@dataclass(frozen=True)
class ShownCall:
    """One caller's call, with the argument values that a person is shown of it."""

    request: McpRequest
    operation: Operation
    arguments: Arguments
    values: dict[str, Any]

    @classmethod
    async def of(cls, request: McpRequest, operation: Operation, arguments: Arguments) -> Self:
        reads = arguments_read(request.principal, request.principal.action(operation))
        values = await offload(lambda: arguments.shown(reads), when=arguments.is_large)
        return cls(request, operation, arguments, values)

    async def offload(self, work: Callable[[], T]) -> T:
        return await offload(work, when=self.arguments.is_large)

    async def call_digest(self) -> str:
        """Return a digest of the caller, their client and the call as it was sent.

        It is the same when this caller sends this call again through this client.
        """
        caller, hop = self.request.caller, self.arguments.path.hops[0]
        who = [caller.tenant, caller.subject, caller.client]
        call = [self.operation.action, hop.address, hop.component.version, self.arguments.raw]
        return await self.offload(lambda: _digest([who, call]))

    async def to_keep(self, *, is_second: bool = False) -> Shown:
        """Return the summary that `as_earlier` needs when the call comes again."""

        def summarize() -> Shown:
            defaults = _not_given(self.values, self.arguments.raw) or {}
            return Shown(_digest(self.values), defaults, is_second)

        return await self.offload(summarize)

    async def as_earlier(self, earlier: Shown) -> Arguments | None:
        """Return the arguments with the values shown earlier, or None if those cannot be had."""
        arguments = self.arguments
        if earlier.digest == await self.offload(lambda: _digest(self.values)):
            return arguments
        with suppress(FastMCPError, PydanticValidationError):  # a default factory has moved on
            pinned = await self.offload(lambda: _pin(arguments.raw, earlier.defaults, self.values))
            again = await arguments_of(arguments.path, arguments.raw, arguments.shape, pinned)
            digest = await self.offload(lambda: _digest(again.shown(None)))
            if again.parameters is not None and earlier.digest == digest:
                return again
        return None


def as_visible_json(value: Any, indent: int | None = None) -> str:
    """Write a value in full as JSON, escaping each character that could hide or reorder text."""
    text = json.dumps(value, ensure_ascii=False, indent=indent, default=str)
    unseen = (char for char in set(text) - {"\n"} if not char.isprintable() or _BLANK.match(char))
    escapes = {ord(char): json.dumps(char)[1:-1] for char in unseen}
    return text.translate(escapes) if escapes else text


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=str).encode()).hexdigest()


def _by_position(value: Any) -> Any:
    if isinstance(value, list):
        return {str(index): item for index, item in enumerate(value)}
    return value


def _not_given(shown: Any, raw: Any) -> dict[str, Any] | None:
    """Return the values in `shown` that the server filled in, because `raw` lacks them.

    Under each name or position is either `[value]`, or a nested dict of the same form.
    """
    shown, raw = _by_position(shown), _by_position(raw)
    if not (isinstance(shown, dict) and isinstance(raw, dict)):
        return None
    found = {
        name: _not_given(value, raw[name]) if name in raw else [value]
        for name, value in shown.items()
    }
    return {name: filled for name, filled in found.items() if filled and filled != [None]}


def _pin(raw: Any, defaults: dict[str, Any], now: Any) -> Any:
    """Return `raw` with the defaults that were shown earlier, where they would now differ.

    A default that has not changed is left out, so that the tool still knows it as unset.
    """
    given, now = dict(_by_position(raw)), _by_position(now)
    for name, default in defaults.items():
        present = now.get(name) if isinstance(now, dict) else None
        if isinstance(default, dict):
            given[name] = _pin(given[name], default, present)
        elif _digest(default[0]) != _digest(present):
            given[name] = default[0]
    return list(given.values()) if isinstance(raw, list) else given
