"""Which of the values that a server offers for an argument may be shown to a caller."""

import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import Any, assert_never

from pydantic_core import from_json

from relayauth.access.loader import FEW, Loader
from relayauth.access.naming import others_named, resources_named
from relayauth.access.offload import offload
from relayauth.access.principal import Principal
from relayauth.access.related import CallerFacts, Related
from relayauth.config.model import Bind
from relayauth.core.bounds import outside_bounds
from relayauth.core.checks import (
    ArgumentsAreRead,
    EntitiesExist,
    HoldsConnectScopes,
    HoldsScopes,
    IsConfirmed,
    IsSomeoneElse,
    NeverAllowed,
    PoliciesAllow,
    WithinBounds,
)
from relayauth.core.expression import RESOURCE, Path
from relayauth.core.values import Entity, UnfitError, Value
from relayauth.policy.action import Action
from relayauth.policy.cedar.shapes import Scalar, convert
from relayauth.policy.plans.entities import Entities
from relayauth.policy.plans.fold import Facts

_WRITTEN_AS_JSON = (Scalar("Long"), Scalar("Bool"))


class Completion:
    """One request to complete an argument of a prompt or a resource template."""

    def __init__(
        self,
        principal: Principal,
        argument: str,
        given: Mapping[str, Any],
        now: float,
        loader: Loader,
    ) -> None:
        """`given` has the other arguments so far. They count only as parts of the resource's id."""
        self._principal = principal
        self._argument = argument
        self._given = given
        self._now = now
        self._loader = loader

    async def usable(self, action: Action, offered: list[str]) -> list[str]:
        """The offered values with which some call could pass every check."""
        for check in action.checks:
            match check:
                case NeverAllowed():
                    return []
                case WithinBounds(bind) if bind.argument == self._argument:
                    offered = await offload(
                        partial(self._within, bind, offered), when=len(offered) > FEW
                    )
                case PoliciesAllow():
                    for reading in action.readings:
                        offered = await self._allowed(reading, offered)
                case ArgumentsAreRead() | EntitiesExist():
                    pass  # `_allowed` sees to these, since it needs them too
                case (
                    WithinBounds()
                    | HoldsConnectScopes()
                    | HoldsScopes()
                    | IsConfirmed()
                    | IsSomeoneElse()
                ):
                    pass  # these are the same for every value
                case _:
                    assert_never(check)
        return offered

    def _within(self, bind: Bind, offered: list[str]) -> list[str]:
        caller, client = self._principal.caller, self._principal.client
        return [
            value
            for value in offered
            if not outside_bounds(caller, client, bind, value, os.path.realpath)
        ]

    async def _allowed(self, action: Action, offered: list[str]) -> list[str]:
        caller, needs = CallerFacts(self._principal, action), self._principal.needs(action)
        entities = self._loader.entities.spelt(action.spellings, self._principal.bare_subjects)
        candidates: dict[str, tuple[list[Entity], Related]] = {}
        for value in offered:
            with suppress(UnfitError):
                named, known = self._read(action, value, entities)
                candidates[value] = named, Related(caller, needs, known, entities)

        def wanted() -> Iterator[Entity]:
            for named, related in candidates.values():
                yield from named
                if all(map(entities.exists, named)):
                    yield from related.wanted()

        def possible() -> list[str]:
            scopes = Facts(held=self._principal.caller.scopes, ceiling=self._principal.ceiling)
            return [
                value
                for value, (named, related) in candidates.items()
                if all(map(entities.exists, named)) and related.plan.given(scopes).possible()
            ]

        await self._loader.load(wanted, slow=len(candidates) > FEW)
        return await offload(possible, when=len(candidates) > FEW)

    def _read(
        self, action: Action, value: str, entities: Entities
    ) -> tuple[list[Entity], dict[Path, Value]]:
        """The entities that must exist if the argument has this value, and what policies know then.

        Raises UnfitError.
        """
        argument, resource = self._argument, action.declared.resource
        known = self._principal.known_at(self._now)
        named = others_named(action, {argument: value}, action.settings.loadable)
        if resource and argument in resource.arguments:
            named += resources_named(action, {**self._given, argument: value})
            known[RESOURCE.path] = action.spellings.entity(named[-1])
        for entity in named:
            entities.note_written(*action.spellings.entity(entity), entity.id)

        spelt = action.kinds.spelt({argument: value})
        if (hosts := action.kinds.hosts(spelt).get(argument)) is not None:
            known["context", "hosts", argument] = hosts
        reads = self._principal.needs(action).inputs
        if isinstance(shape := action.input.fields.get(argument), Scalar) and (
            reads is None or argument in reads
        ):
            with suppress(UnfitError):  # the function's own type may take more, as `True` for true
                given = _as_json(value) if shape in _WRITTEN_AS_JSON else spelt[argument]
                known["context", "input", argument] = action.spellings.value(
                    None, convert(given, shape, None)
                )
        return list(filter(entities.is_loadable, map(action.spellings.entity, named))), known


def _as_json(text: str) -> Any:
    """Parse an offered value as JSON if it is JSON, since MCP offers every value as text."""
    try:
        return from_json(text)
    except ValueError:
        return text
