"""The one model of a JSON Schema: what it says of each place in a value.

References, `allOf`, unions and `if` are taken apart here, so that no reader has to know of them.
"""

from collections.abc import Mapping
from functools import cached_property
from itertools import product
from typing import Any, Self

from relayauth.config.fields import as_list, loosely

Schema = Mapping[str, Any]
Way = list[Schema]
"""One way to meet a schema: all the schemas that then hold."""

_DEEPEST = 16
_MOST_WAYS = 64


class Place:
    """What a schema says of one place in a value, in each way that it can be met."""

    def __init__(self, choices: list[list[Any]], root: Schema) -> None:
        """A value here meets all of the schemas in any one of the `choices`."""
        self.root = root
        self.ways: list[Way] = [
            [part for parts in way for part in parts]
            for schemas in choices
            for way in product(*(_alternatives(schema, root) for schema in schemas))
        ]
        self._members: dict[str, Place] = {}

    @classmethod
    def of(cls, schema: Any, root: Schema | None = None) -> Self:
        """The top place of a schema.

        `root` is what its references point into, if that is another.
        """
        return cls([[schema]], schema if root is None else root)

    @property
    def is_described(self) -> bool:
        return bool(self.ways)

    @cached_property
    def parts(self) -> list[Schema]:
        """The schemas of all ways, each once."""
        return list({id(part): part for way in self.ways for part in way}.values())

    @cached_property
    def keywords(self) -> Schema:
        """The keywords that hold in every way, so that a proof may rest on them."""
        first, *others = self.ways or [[]]
        shared = [part for part in first if all(id(part) in map(id, way) for way in others)]
        return {key: value for part in reversed(shared) for key, value in part.items()}

    @cached_property
    def names(self) -> dict[str, None]:
        """The properties that any way declares."""
        return dict.fromkeys(name for part in self.parts for name in part.get("properties", ()))

    @cached_property
    def spellings(self) -> dict[str, str]:
        return {loosely(name): name for name in self.names}

    @cached_property
    def is_open(self) -> bool:
        """Whether the schema invites other keys."""
        keywords = ("additionalProperties", "patternProperties")
        return any(part.get(key) not in (None, False) for part in self.parts for key in keywords)

    @cached_property
    def defaults(self) -> list[Any]:
        """The default of each way, or None where it has none."""
        given = (
            [part["default"] for part in way if part.get("default") is not None]
            for way in self.ways
        )
        return [defaults[0] if defaults else None for defaults in given]

    @cached_property
    def items(self) -> "Place":
        """The place of any item of a list here."""
        keywords = ("prefixItems", "items")
        inside = (part.get(keyword, []) for part in self.parts for keyword in keywords)
        return Place([[item] for schemas in inside for item in as_list(schemas)], self.root)

    def member(self, name: str) -> "Place":
        """The place of a property.

        A way that has other properties, and not this one, says nothing of it.
        """
        if name not in self._members:
            objects = [way for way in self.ways if any("properties" in part for part in way)]
            choices = [_declarations(way, name) for way in objects]
            self._members[name] = Place(choices, self.root)
        return self._members[name]

    def any_member(self, name: str) -> "Place":
        """The place of a property, as any one part declares it."""
        return Place([[schema] for schema in _declarations(self.parts, name)], self.root)

    def sure_member(self, name: str) -> "Place":
        """The place of a property, as far as every way declares it alike."""
        return Place.of(self.keywords.get("properties", {}).get(name), self.root)


def _declarations(parts: list[Schema], name: str) -> list[Any]:
    return [part["properties"][name] for part in parts if name in part.get("properties", ())]


def resolve(reference: object, root: Schema) -> Any:
    """What a local `$ref` points to; None for any other."""
    target: Any = root if str(reference).startswith("#") else None
    for step in str(reference).split("/")[1:]:
        step = step.replace("~1", "/").replace("~0", "~")
        target = target.get(step) if isinstance(target, Mapping) else None
    return target


def _alternatives(schema: Any, root: Schema) -> list[Way]:
    """The ways to meet a schema. Null is not among them."""

    def ways(node: Any, above: tuple[int, ...]) -> list[Way]:
        if not isinstance(node, Mapping) or id(node) in above or len(above) > _DEEPEST:
            return [] if node is False else [[]]
        if node.get("type") == "null":
            return []
        above, found = (*above, id(node)), [[node]]
        choices = [[part] for part in node.get("allOf", ())]
        choices += [[resolve(node["$ref"], root)]] if "$ref" in node else []
        choices += [node[key] for key in ("anyOf", "oneOf") if key in node]
        choices += [[node.get("then"), node.get("else")]] if "if" in node else []
        for choice in choices:
            more = [way for part in choice for way in ways(part, above)]
            found = [left + right for left in found for right in more]
            if len(found) > _MOST_WAYS:  # then all at once, and one way of which nothing is known
                found = [list({id(part): part for way in found for part in way}.values()), []]
        return found

    return ways(schema, ())
