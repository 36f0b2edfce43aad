"""`context.token` and `context.local` as unknowns, and a real token and time for an example."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, date, datetime, time, timedelta
from typing import Any
from zoneinfo import ZoneInfo

from cvc5 import Kind

from relayauth.caller import Caller
from relayauth.core.expression import Path
from relayauth.policy.cedar.context import LOCAL, TOKEN
from relayauth.review.callers import moment
from relayauth.review.solver import terms as t
from relayauth.review.solver.domains import LAST_MOMENT
from relayauth.review.solver.request import Unknowns
from relayauth.review.solver.terms import Term
from relayauth.review.solver.values import Symbolic, is_empty

_TOKEN, _LOCAL = ("context", "token"), ("context", "local")
_RANGES = {"weekday": (1, 7), "hour": (0, 23), "minute": (0, 59)}
_A_TUESDAY = date(2030, 1, 15)


def any_token(unknowns: Unknowns) -> Symbolic:
    """`context.token` as an unknown.

    The present actor is among the actors, and there is one unless there are none.
    """
    whole = unknowns.value(_TOKEN, TOKEN).field
    assert whole is not None

    def field(name: str) -> tuple[Term, Symbolic]:
        if name in ("actor", "actors"):
            (has_actor, actor), (_, actors) = whole("actor"), whole("actors")
            unknowns.facts.append(
                t.choose(has_actor, t.member(actor.term, actors.term), is_empty(actors))
            )
        elif name == "auth_time":
            unknowns.facts.append(t.between(whole(name)[1].term, 0, LAST_MOMENT))
        return whole(name)

    return Symbolic(TOKEN, field=field)


def any_local_time(unknowns: Unknowns) -> Symbolic:
    """`context.local` as an unknown.

    Its parts are not tied to each other or to `now`. That can cost a proof, but never gives a false
    one.
    """
    whole = unknowns.value(_LOCAL, LOCAL).field
    assert whole is not None

    def field(name: str) -> tuple[Term, Symbolic]:
        value = whole(name)[1].term
        if name in _RANGES:
            unknowns.facts.append(t.between(value, *_RANGES[name]))
        elif name == "date":
            unknowns.preferences.append(t.term(Kind.STRING_IN_REGEXP, value, _dates()))
        return whole(name)

    return Symbolic(LOCAL, field=field)


def _dates() -> Term:
    def between(low: str, high: str) -> list[Term]:
        return [
            t.term(Kind.REGEXP_RANGE, t.text(a), t.text(b)) for a, b in zip(low, high, strict=True)
        ]

    def any_of(*spans: tuple[str, str]) -> Term:
        return t.term(
            Kind.REGEXP_UNION, *(t.term(Kind.REGEXP_CONCAT, *between(*span)) for span in spans)
        )

    months = any_of(("01-", "09-"), ("10-", "12-"))
    days = any_of(("01", "09"), ("10", "29"), ("30", "31"))
    return t.term(Kind.REGEXP_CONCAT, *between("2000-", "2099-"), months, days)


def with_its_token(caller: Caller, chosen: Mapping[Path, Any]) -> Caller:
    def given(name: str) -> Any:
        if not chosen.get(("has", *_TOKEN, name)):
            return None
        return chosen.get((*_TOKEN, name))

    present = [] if (actor := given("actor")) is None else [actor]
    signed_in, methods = given("auth_time"), given("amr")
    return replace(
        caller,
        actors=tuple(dict.fromkeys([*present, *chosen.get((*_TOKEN, "actors"), ())])),
        auth_time=None if signed_in is None else moment(signed_in),
        acr=given("acr"),
        amr=None if methods is None else frozenset(methods),
    )


def time_of(chosen: Mapping[Path, Any], zone: ZoneInfo, named: frozenset[object]) -> str | None:
    """A time that has the local parts which were chosen. `named` are the policies' literals."""
    now: str | None = chosen.get(("context", "now"))
    parts = {name: chosen[*_LOCAL, name] for name in LOCAL.fields if (*_LOCAL, name) in chosen}
    if not parts:
        return now
    near = datetime.combine(_A_TUESDAY, time(12), zone)
    with suppress(ValueError, OverflowError):
        near = datetime.fromtimestamp(moment(now), zone) if now else near
    clock = time(parts.get("hour", near.hour), parts.get("minute", near.minute))
    local = datetime.combine(_day(parts, near.date(), named), clock, zone)
    return f"{local.astimezone(UTC):%Y-%m-%dT%H:%M:%SZ}"


def _day(parts: Mapping[str, Any], near: date, named: frozenset[object]) -> date:
    days = [near + timedelta(days=later) for later in range(7)] if near.year < 9999 else [near]
    with suppress(KeyError, ValueError):
        days = [given := date.fromisoformat(parts["date"])]
        if parts["date"] not in named:  # as under a pattern, where any year will do
            days += (given.replace(year=year) for year in range(2030, 2058))
    return next((day for day in days if parts.get("weekday") in (None, day.isoweekday())), days[0])
