"""How the values that one action's policies compare are spelt."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from cedarpy.pst import FrozenMap

from relayauth.config.fields import as_list
from relayauth.config.id_template import IdTemplate
from relayauth.config.model import EntityType
from relayauth.core.values import Entity, Value
from relayauth.policy.plans.operators import like
from relayauth.policy.spelling.kinds import Kind, spell_or_keep

Pattern = tuple[str, ...]
"""The texts between the wildcards of a `like`. A plain literal is one text."""
Fold = Callable[[str], str]
"""A function that gives one text for all the texts that a database or a service takes as equal."""

_ONE_PART = IdTemplate()


@dataclass(frozen=True, slots=True)
class IdForm:
    """How an id is built, and the kind of text in each of its parts."""

    kinds: tuple[Kind | None, ...]
    template: IdTemplate = _ONE_PART

    def spell(self, id_: str) -> str:
        if (parts := self.template.split(id_)) is None:
            return id_
        pairs = zip(self.kinds, parts, strict=True)
        return self.template.join(
            [spell_or_keep(kind, part) if kind else part for kind, part in pairs]
        )


NUMBER, UUID = IdForm(("number",)), IdForm(("uuid",))


@dataclass(frozen=True)
class Spellings:
    """How ids and attributes are spelt, and which of their stored values cannot be trusted."""

    ids: Mapping[str, tuple[IdForm, ...]] = field(default_factory=dict)
    """The forms of ids, by entity type. The ids of any other type are plain text."""
    attributes: Mapping[str, Kind] = field(default_factory=dict)
    """The kinds of String attributes, of the principal and of entities, by name."""
    choices: Mapping[tuple[str, str], frozenset[object]] = field(default_factory=dict)
    """The only values that the tools' output schemas list, by entity type and attribute."""
    denying: Mapping[str, frozenset[Pattern]] = field(default_factory=dict, compare=False)
    """The literals whose match stands against the caller, by entity type or attribute."""

    @cached_property
    def key(self) -> frozenset[object]:
        """A key that is equal for two Spellings that spell every value alike.

        It is empty if no value is respelt.
        """
        return frozenset((*self.ids.items(), *self.attributes.items()))

    @cached_property
    def may_doubt(self) -> bool:
        """Whether `is_unlisted` or `missed_literal` can ever be true."""
        return bool(self.choices or any(self.denying.values()))

    def id(self, type_: str, id_: str) -> str:
        for form in self.ids.get(type_, ()):
            id_ = form.spell(id_)
        return id_

    def entity(self, entity: Entity) -> Entity:
        return Entity(entity.type, self.id(*entity)) if entity.type in self.ids else entity

    def value(self, name: str | None, value: Value) -> Value:
        """A Cedar value with its entities respelt, and its text if `name` is an attribute's."""
        if isinstance(value, Entity):
            return self.entity(value)
        if isinstance(value, str) and name and name in self.attributes:
            return spell_or_keep(self.attributes[name], value)
        if isinstance(value, frozenset):
            return frozenset(self.value(name, item) for item in value)
        if isinstance(value, FrozenMap):
            return FrozenMap((key, self.value(None, item)) for key, item in value.items())
        return value

    def of_fields(self, type_: str, entity: EntityType) -> dict[str, tuple[IdForm, ...]]:
        """The fields of a row whose values are respelt, each with its forms."""
        found = {entity.id: self.ids.get(type_, ())}
        for name, declared in entity.attributes.items():
            if declared.is_entity:
                found[name] = self.ids.get(declared.name, ())
            elif declared.name == "String" and name in self.attributes and name != entity.id:
                found[name] = (IdForm((self.attributes[name],)),)
        return {name: forms for name, forms in found.items() if forms}

    def is_unlisted(self, type_: str, name: str, stored: Any) -> bool:
        choices = self.choices.get((type_, name))
        return (
            choices is not None and stored is not None and not choices.issuperset(as_list(stored))
        )

    def missed_literal(self, name: str, text: str, fold: Fold) -> str | None:
        """A denying literal that the source takes this text for, though Cedar would not."""
        for pattern in self.denying.get(name, ()):
            if like(fold(text), tuple(map(fold, pattern))) and not like(text, pattern):
                return "*".join(pattern)
        return None


AS_WRITTEN = Spellings()
