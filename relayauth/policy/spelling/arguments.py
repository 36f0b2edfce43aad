"""A call's arguments in their one spelling, and the hosts that they name."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from cedarpy.pst import FrozenMap

from relayauth.config.limits import READ_CHARACTERS, READ_ITEMS
from relayauth.core.expression import Path
from relayauth.core.values import UnfitError, Value, to_string
from relayauth.policy.cedar.shapes import Record, Scalar, SetOf, Shape, Unknown, values_at
from relayauth.policy.spelling.kinds import Kind, host_of, spell, spell_or_keep

_HOSTS = SetOf(Scalar("String"))


@dataclass(frozen=True)
class ArgumentKinds:
    """The kinds of an action's arguments, each by its path. Lists on the way are entered."""

    declared: Mapping[Path, Kind] = field(default_factory=dict)
    """The kinds that the config declares. A value that has no one spelling is refused."""
    inferred: Mapping[Path, Kind] = field(default_factory=dict)
    """The kinds that follow from a type or a comparison. A value that is not of its kind stays as
    it is."""
    tested_as_text: frozenset[Path] = frozenset()
    """The paths among `inferred` whose values may change only in case when they are respelt. Any
    other change could get them past a test."""

    def __bool__(self) -> bool:
        return bool(self.declared or self.inferred)

    def spelt(self, arguments: Mapping[str, Any]) -> Mapping[str, Any]:
        """The arguments in their one spelling. Raises UnfitError, which names the argument."""
        for path, kind in self.inferred.items():
            written, arguments = arguments, _spelt(arguments, path, kind, is_declared=False)
            if path in self.tested_as_text and not _differ_in_case_at_most(written, arguments):
                name = ".".join(path)
                raise UnfitError(f'the argument "{name}" is not in the one spelling of its {kind}')
        for path, kind in self.declared.items():
            try:
                arguments = _spelt(arguments, path, kind, is_declared=True)
            except UnfitError as error:
                raise UnfitError(f'the argument "{".".join(path)}" {error}') from None
        return arguments

    def hosts(self, spelt: Mapping[str, Any]) -> Value:
        """The value of `context.hosts`. Raises UnfitError if an address is unknown."""
        found: dict[Path, Value] = {}
        for path, kind in with_hosts(self.declared):
            try:
                texts = filter(None, values_at(spelt, path))
            except UnfitError as error:
                raise UnfitError(f'the argument "{".".join(path)}" {error}') from None
            found[path] = frozenset(host_of(kind, text) for text in texts)
        return _nested(found, FrozenMap)


def with_hosts(kinds: Mapping[Path, Kind]) -> Iterator[tuple[Path, Kind]]:
    return ((path, kind) for path, kind in kinds.items() if kind in ("email", "url"))


def hosts_shape(kinds: Mapping[Path, Kind]) -> Record:
    record: Record = _nested({path: _HOSTS for path, _ in with_hosts(kinds)}, Record)
    return record


def _nested(by_path: Mapping[Path, Shape | Value], record: Any, *, is_top: bool = True) -> Any:
    """Values by path as nested records, in which each can also be had by its dotted name.

    `message.cc` is both `hosts.message.cc` and `hosts["message.cc"]`.
    """
    fields = {".".join(path): value for path, value in by_path.items() if is_top or not path[1:]}
    for name in {path[0] for path in by_path if path[1:]}:
        inner = {path[1:]: value for path, value in by_path.items() if path[0] == name and path[1:]}
        fields[name] = _nested(inner, record, is_top=False)
    return record(dict(sorted(fields.items())))


def _differ_in_case_at_most(written: Any, spelt: Any) -> bool:
    if written is spelt:
        return True
    if isinstance(written, Mapping):
        return all(_differ_in_case_at_most(written[key], spelt[key]) for key in written)
    if isinstance(written, list):
        return all(map(_differ_in_case_at_most, written, spelt))
    return isinstance(written, str) and written.lower() == spelt.lower()


def _spelt(value: Any, path: Path, kind: Kind, *, is_declared: bool) -> Any:
    if value is None or isinstance(value, Unknown):
        return value
    if isinstance(value, list):
        if is_declared and len(value) > READ_ITEMS:
            raise UnfitError(f"is over the limit of {READ_ITEMS} items")
        return [_spelt(item, path, kind, is_declared=is_declared) for item in value]
    if path and isinstance(value, Mapping):
        if path[0] not in value:
            return value
        return {**value, path[0]: _spelt(value[path[0]], path[1:], kind, is_declared=is_declared)}
    if not is_declared:
        return spell_or_keep(kind, value) if isinstance(value, str) and not path else value
    if path:
        raise UnfitError("is not inside an object")
    if len(to_string(value)) > READ_CHARACTERS:
        raise UnfitError(f"is over the limit of {READ_CHARACTERS:,} characters")
    return spell(kind, value)
