"""The call that a request is about. It never changes, so what was shown is what is approved.

It has all that Cedar needs for the `approve:` action. Whoever answers may not see the tool, and an
upstream may not list it to them, so nothing is looked up in their name.
"""

import json
from collections.abc import Iterator
from typing import Any, Self

from pydantic import BaseModel

from relayauth.config.settings import Kind
from relayauth.consent.storage.records import StoredRecord
from relayauth.guard.messages.shown import ShownCall
from relayauth.guard.request import Shown
from relayauth.policy.cedar import shapes
from relayauth.policy.operation import Operation

Path = list[str | int]


class StoredOperation(BaseModel):
    """The parts of an Operation from which its `approve:` operation can be made again."""

    kind: Kind
    name: str
    shared_name: str | None
    unused_name: str | None
    input: dict[str, Any]
    aliases: dict[str, str]
    unsent: list[str]
    formats: list[tuple[tuple[str, ...], str]]

    @classmethod
    def of(cls, operation: Operation) -> Self:
        return cls(
            kind=operation.kind,
            name=operation.name,
            shared_name=operation.shared_name,
            unused_name=operation.unused_name,
            input=_shape_as_json(operation.input),
            aliases=dict(operation.aliases),
            unsent=sorted(operation.unsent),
            formats=sorted(operation.formats),
        )

    @property
    def approval(self) -> Operation:
        arguments = _shape_from_json(self.input)
        assert isinstance(arguments, shapes.Record)
        return Operation(
            self.kind,
            self.name,
            input=arguments,
            shared_name=self.shared_name,
            unused_name=self.unused_name,
            aliases=self.aliases,
            unsent=frozenset(self.unsent),
            formats=frozenset(self.formats),
        ).approval


class StoredCall(StoredRecord):
    """The call that a request is about, as people are shown it and as policies judge it.

    Arguments are kept as JSON text, which holds any depth and any character.
    """

    operation: StoredOperation
    address: str
    """The tool's name or the resource's URI, as the caller gave it."""
    shown: str
    """The arguments that people see."""
    judged: str
    """The arguments that policies see. They include those that a wrapper supplies."""
    unknown: list[tuple[Path, str, str, bool]]
    """Each place in `judged` whose value could not be read: its path, what, why, and if present."""
    digest: str
    defaults: str
    version: str | None = None

    @classmethod
    def of(cls, call: ShownCall, kept: Shown, ends: float) -> Self:
        raw, judged = call.arguments.raw, call.arguments.values(None)
        shown = {
            name: _for_people(value, raw[name]) if name in raw else value
            for name, value in call.values.items()
        }
        unknown = _unknown_in(judged, [])
        return cls(
            operation=StoredOperation.of(call.operation),
            address=call.arguments.path.hops[0].address,
            version=call.arguments.path.hops[0].component.version,
            shown=json.dumps(shown, default=str, ensure_ascii=False),
            judged=json.dumps(judged, default=str),
            unknown=[(path, own.what, own.why, own.is_present) for path, own in unknown],
            digest=kept.digest,
            defaults=json.dumps(kept.defaults, default=str),
            ends=ends,
        )

    @property
    def as_kept(self) -> Shown:
        return Shown(self.digest, json.loads(self.defaults), False)

    def for_people(self) -> dict[str, Any]:
        """The arguments that people see.

        JSON has no NaN and no infinity, so those are given as text.
        """
        values: dict[str, Any] = json.loads(self.shown, parse_constant=str)
        return values

    def for_policies(self) -> dict[str, Any]:
        values: dict[str, Any] = json.loads(self.judged)
        for (*above, last), what, why, is_present in self.unknown:
            holder: Any = values
            for step in above:
                holder = holder[step]
            holder[last] = shapes.Unknown(what, why, is_present)
        return values


def _for_people(validated: Any, sent: Any) -> Any:
    """One argument as people see it.

    What has no JSON form once it is validated is shown as it was sent.

    If that is only a part of the argument, both are shown: the rest may have been changed.
    """
    if isinstance(validated, shapes.Unknown):
        return sent
    if any(_unknown_in(validated, [])):
        return {"as_validated": validated, "as_sent": sent}
    return validated


def _unknown_in(value: Any, path: Path) -> Iterator[tuple[Path, shapes.Unknown]]:
    if isinstance(value, shapes.Unknown):
        yield path, value
    elif isinstance(value, dict | list):
        members = value.items() if isinstance(value, dict) else enumerate(value)
        for step, inner in members:
            yield from _unknown_in(inner, [*path, step])


def _shape_as_json(shape: shapes.Shape) -> dict[str, Any]:
    match shape:
        case shapes.Scalar():
            return {"scalar": shape.name, "may_be_text": shape.may_be_text}
        case shapes.SetOf():
            return {"set": _shape_as_json(shape.item)}
        case shapes.Opaque():
            return {"opaque": shape.why}
        case shapes.Record():
            return {
                "record": {name: _shape_as_json(inner) for name, inner in shape.fields.items()},
                "optional": sorted(shape.optional),
                "is_open": shape.is_open,
                "may_be_other": shape.may_be_other,
            }


def _shape_from_json(stored: dict[str, Any]) -> shapes.Shape:
    if "scalar" in stored:
        return shapes.Scalar(stored["scalar"], stored["may_be_text"])
    if "set" in stored:
        return shapes.SetOf(_shape_from_json(stored["set"]))
    if "opaque" in stored:
        return shapes.Opaque(stored["opaque"])
    fields = {name: _shape_from_json(inner) for name, inner in stored["record"].items()}
    optional = frozenset(stored["optional"])
    return shapes.Record(fields, optional, stored["is_open"], stored["may_be_other"])
