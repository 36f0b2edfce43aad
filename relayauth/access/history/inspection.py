"""What the store remembers of a subject or a tenant, for an operator to see and to clear."""

import json
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

from relayauth.access.history.series import UNITS, Key, Series, SeriesOwner
from relayauth.audit.log import AuditLog
from relayauth.config.settings import Settings
from relayauth.core.values import Decimal
from relayauth.errors import RelayAuthError, UnavailableError, did_you_mean
from relayauth.windows import Step, Tallies, Window, Windows

_AT_A_TIME = 200


class Whose(NamedTuple):
    """Whose histories an operator asks about: a tenant's, or those of one subject in it."""

    tenant: str
    subject: str | None


class Remembered(NamedTuple):
    """What the store remembers of a history under one key."""

    name: str
    is_personal: bool
    key: Key
    value: int | str | list[str]
    """The count, the sum or the members. A sum with a fraction is text, so that it stays exact."""
    why_unknown: str | None

    def as_json(self) -> dict[str, Any]:
        value = {"value": None, "unknown": self.why_unknown} if self.why_unknown else {}
        whose = "subject" if self.is_personal else "tenant"
        return {"name": self.name, "of": whose, "key": self.key, "value": self.value, **value}


def owners_of(settings: Settings, whose: Whose, only: str | None) -> list[SeriesOwner]:
    if only is not None and only not in settings.history:
        raise RelayAuthError(f'there is no history "{only}"{did_you_mean(only, settings.history)}')
    if not settings.history:
        raise RelayAuthError("the config has no `history` section")
    owners = [
        SeriesOwner.of(name, definition, whose.tenant, whose.subject or "")
        for name, definition in settings.history.items()
        if only in (None, name) and (whose.subject or "subject" not in definition.per)
    ]
    if not owners:
        raise RelayAuthError("this is kept for each subject; say whose with --subject")
    return owners


async def remembered(store: Windows, owners: Sequence[SeriesOwner]) -> list[Remembered]:
    """What the store holds for these owners, under each of their keys.

    A history that holds nothing is listed once, with no key. Raises UnavailableError.
    """
    found: list[Remembered] = []
    for owner in owners:
        keys = await _keys_of(store, owner) or [{}]
        for start in range(0, len(keys), _AT_A_TIME):
            some = [(key, owner.series(key)) for key in keys[start : start + _AT_A_TIME]]
            windows = (window for _, series in some for window in (series.entries, series.doubts))
            tallies = await store.tallies([owner.doubts, *windows])
            found += [_remembered(owner, key, series, tallies) for key, series in some]
    return found


async def clear(
    store: Windows, audit: AuditLog, whose: Whose, owner: SeriesOwner, found: Sequence[Remembered]
) -> None:
    """Clear an owner's history under all the keys that were `found`.

    Clearing gives a budget back, so nothing is cleared unless the audit log has it first.
    """
    subject = whose.subject if "subject" in owner.definition.per else None
    record = partial(
        audit.record, "history", tenant=whose.tenant, subject=subject, name=owner.name,
        source="command",
    )  # fmt: skip
    record(outcome="cleared", keys=len(found))
    every = (owner.series(remembered.key) for remembered in found)
    windows = [window for series in every for window in (series.entries, series.doubts)]
    windows += [owner.keys, owner.doubts]  # last, so that another try would find the keys again
    try:
        for start in range(0, len(windows), _AT_A_TIME):
            some = windows[start : start + _AT_A_TIME]
            await store.transact(Step(whose.tenant, some, partial(_clear, some)))
    except UnavailableError as error:
        with suppress(UnavailableError):
            record(outcome="unavailable", detail=str(error))
        raise UnavailableError(f"the history may not be cleared; try again: {error}") from None


def _clear(windows: Sequence[Window], tallies: Tallies) -> None:
    for window in windows:
        tallies[window].clear()


async def _keys_of(store: Windows, owner: SeriesOwner) -> list[Key]:
    if not owner.has_many_keys:
        return []
    whole_index = owner.keys._replace(kind="members")
    listed = (await store.tallies([whole_index]))[whole_index].members
    return [json.loads(text) for text in sorted(listed)]


def _remembered(owner: SeriesOwner, key: Key, series: Series, tallies: Tallies) -> Remembered:
    held, kind = tallies[series.entries], owner.definition.kind
    value: int | str | list[str] = sorted(held.members) if kind == "values" else held.total
    if kind == "sum":
        value = str(Decimal(held.total)) if held.total % UNITS else held.total // UNITS
    why = min(tallies[series.doubts].members | tallies[owner.doubts].members, default=None)
    return Remembered(owner.name, "subject" in owner.definition.per, key, value, why)
