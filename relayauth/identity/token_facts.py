"""What a token says of itself: which agents act through it, and when and how its user signed in."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from relayauth.config.fields import loosely
from relayauth.config.presets import Preset
from relayauth.identity.claim_shapes import as_words, name_of, read_names

_ENTRA_AGENT = "11"
_LAST_SECOND = 253_402_300_799


class Claimed(NamedTuple):
    """The value of a claim about a token, and any reason to doubt it."""

    value: Any
    doubt: str | None
    """Why the token may have another value than this."""


class TokenFacts(NamedTuple):
    """Which agents act through a token, and when and how its user signed in."""

    actors: tuple[str, ...]
    auth_time: float | None
    acr: str | None
    amr: frozenset[str] | None
    unknown: Mapping[str, str]
    """The names of the facts above that could not be read, each with the reason."""


def read_token_facts(
    preset: Preset, client: str | None, find: Callable[[str], Claimed]
) -> TokenFacts:
    unknown: dict[str, str] = {}

    def read(name: str, source: str, reader: Callable[[Any], tuple[Any, bool]]) -> Any:
        claimed = find(source)
        value, is_understood = (None, True) if claimed.value is None else reader(claimed.value)
        if claimed.doubt or not is_understood:
            unknown[name] = claimed.doubt or f"the claim {source} is in a shape that cannot be read"
        return value

    actors = read("actors", preset.actor, _chain) or ()
    if preset.agent_mark and read("actors", preset.agent_mark, _marks_an_agent):
        if client is None:
            unknown["actors"] = "the token is an agent's, and names no client"
        elif actors[:1] != (client,):
            actors = (client, *actors)
    auth_time = read("auth_time", "auth_time", _seconds)
    return TokenFacts(
        actors, auth_time, read("acr", "acr", _name), read("amr", "amr", _methods), unknown
    )


def _chain(act: Any) -> tuple[tuple[str, ...], bool]:
    """The actors in an `act` claim, the present one first, and whether all could be read.

    By RFC 8693, 4.1, the present actor is outermost, and each earlier one lies in its `act`.
    """
    names: list[str] = []
    while act is not None and (names or act != []):  # an empty list says that nobody acts
        if not isinstance(act, dict):
            return tuple(names), False
        name = name_of(act["sub"] if "sub" in act else act.get("client_id"))
        if name is None:
            return tuple(names), False
        names.append(name)
        if "act" not in act and "act" in map(loosely, act):
            return tuple(names), False
        act = act.get("act")
    return tuple(names), True


def _marks_an_agent(facets: Any) -> tuple[bool, bool]:
    """Whether Entra's facets mark the token as an agent's, and whether they could be read.

    Entra writes them as numbers with spaces between them.
    """
    names, is_understood = read_names(as_words(facets))
    return _ENTRA_AGENT in names, is_understood and all(name.isdigit() for name in names)


def _seconds(value: Any) -> tuple[float | None, bool]:
    is_a_time = type(value) in (int, float) and 0 <= value <= _LAST_SECOND and math.isfinite(value)
    return float(value) if is_a_time else None, is_a_time


def _name(value: Any) -> tuple[str | None, bool]:
    return (name := name_of(value)), name is not None


def _methods(value: Any) -> tuple[frozenset[str], bool]:
    names, is_understood = read_names(as_words(value))
    return frozenset(names), is_understood and not isinstance(value, dict)
