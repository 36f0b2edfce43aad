"""Reading one claim. Each reader also says whether it understood all that was there."""

import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jmespath
from jmespath.exceptions import JMESPathError
from jmespath.parser import ParsedResult
from jmespath.visitor import TreeInterpreter

from relayauth.cache import memoized
from relayauth.config.fields import as_list, is_unicode, loosely
from relayauth.config.model import Declared
from relayauth.config.tenant import EntitlementClaim

Claims = Mapping[str, Any]

ID_CLAIMS = ("sub", "oid", "uid", "user_id", "account_id", "id", "uuid", "username", "login")
"""Where providers name a user, those that are least likely to change first."""

# Several names in one string. A comma is part of a name only in LDAP's `cn=a,ou=b`.
_PACKED = re.compile(r"\s*[\[{]|(?!\w+=).*[,;|\n]|.*[;|]\s*\w+=")
_JSON_TEXT = ('["', '{"')
_NAMING_KEYS = {"name", "displayname", "display", "value", "id"}


def lookup(claims: Claims, source: str) -> Any:
    """The claim of exactly that name, else what the JMESPath expression finds, else None."""
    if source in claims:
        return claims[source]
    expression = _compiled(source)
    try:
        return expression.search(claims) if expression and claims else None
    except (JMESPathError, TypeError):
        return None


def is_overlooked(claims: Claims, source: str) -> bool:
    """Whether the claims have more for this source, in another shape or spelling."""
    if source in claims:
        return False
    search, found = _WatchedSearch(), None
    try:
        if expression := _compiled(source):
            found = search.visit(expression.parsed, claims)
    except (JMESPathError, TypeError):
        return any(claims.get(word) is not None for word in re.findall(r"\w+", source))
    return search.overlooked or (not found and loosely(source) in map(loosely, claims))


class _WatchedSearch(TreeInterpreter):
    """A JMESPath search that notes when it passes over a value of another shape or spelling.

    JMESPath answers null both for a key that is missing and for a value of the wrong kind.
    """

    overlooked = False

    def visit_field(self, node: Any, value: Any) -> Any:
        if isinstance(value, Mapping):
            name = node["value"]
            self.overlooked |= name not in value and loosely(name) in map(loosely, value)
        else:
            self.overlooked |= bool(value)
        return super().visit_field(node, value)

    def visit_or_expression(self, node: Any, value: Any) -> Any:
        """Evaluate `a || b`, and forget what was overlooked in it if it finds a value.

        The expression's author knew of several shapes, so one that is found is the right one.
        """
        before = self.overlooked
        if found := super().visit_or_expression(node, value):
            self.overlooked = before
        return found

    def visit_projection(self, node: Any, value: Any) -> Any:
        items, found = self._base(node, value, list), super().visit_projection(node, value)
        self.overlooked |= bool(items) and not found  # no item has the key
        return found

    def visit_value_projection(self, node: Any, value: Any) -> Any:
        self._base(node, value, dict)
        return super().visit_value_projection(node, value)

    def visit_filter_projection(self, node: Any, value: Any) -> Any:
        self._base(node, value, list)
        return super().visit_filter_projection(node, value)

    def visit_flatten(self, node: Any, value: Any) -> Any:
        self._base(node, value, list)
        return super().visit_flatten(node, value)

    def _base(self, node: Any, value: Any, expected: type) -> Any:
        base = self.visit(node["children"][0], value)
        self.overlooked |= bool(base) and not isinstance(base, expected)
        return base


def asks_for_more(claims: Claims, source: str) -> bool:
    """Whether the expression looks for a claim that is not among these, as `[a, b][]` may."""
    if source in claims or not (expression := _compiled(source)):
        return False
    search = _SearchForAbsentClaims(claims)
    try:
        search.visit(expression.parsed, claims)
    except (JMESPathError, TypeError):
        return True
    return search.has_found_one or lacks_a_part(claims, source)


def lacks_a_part(claims: Claims, source: str) -> bool:
    """Whether the expression looks up a key that is absent, at any depth, as `[a, b.c][]` may.

    The two sides of `a || b` are spellings of one claim, so either of them stands for both. A
    default, such as an empty list, stands for nothing. The items of a list may lack keys.
    """
    if source in claims or not (expression := _compiled(source)):
        return False
    search = _SearchForAbsentParts()
    try:
        search.visit(expression.parsed, claims)
    except (JMESPathError, TypeError):
        return True
    return search.absent > 0


class _SearchForAbsentParts(TreeInterpreter):
    """A JMESPath search that counts the keys which it looks up, and those which are absent."""

    absent = 0
    looked_up = 0

    def visit_field(self, node: Any, value: Any) -> Any:
        found = super().visit_field(node, value)
        self.looked_up += 1
        self.absent += found is None
        return found

    def visit_or_expression(self, node: Any, value: Any) -> Any:
        def is_true(found: Any) -> bool:
            return found is not False and found not in (None, "", [], {})  # to JMESPath, 0 is true

        return self._first_of(node, value, is_true)

    def visit_function_expression(self, node: Any, value: Any) -> Any:
        if node["value"] != "not_null":
            return super().visit_function_expression(node, value)
        return self._first_of(node, value, lambda found: found is not None)

    def _first_of(self, node: Any, value: Any, will_do: Callable[[Any], bool]) -> Any:
        """Forget what earlier alternatives lacked, if a later one is read whole from the claims."""
        forgiven_to = self.absent
        for alternative in node["children"]:
            absent, looked_up = self.absent, self.looked_up
            found = self.visit(alternative, value)
            if self.looked_up > looked_up and self.absent == absent:
                self.absent = forgiven_to
            if _joins(alternative):  # it is no mere spelling, so what it lacks still counts
                forgiven_to = self.absent
            if will_do(found):
                break
        return TreeInterpreter().visit(node, value)

    def visit_projection(self, node: Any, value: Any) -> Any:
        """Count the keys inside a list's items only if the expression has built that list."""
        if _joins(node["children"][0]):
            return getattr(super(), f"visit_{node['type']}")(node, value)
        self.visit(node["children"][0], value)
        return TreeInterpreter().visit(node, value)

    visit_value_projection = visit_filter_projection = visit_projection


def _joins(node: Any) -> bool:
    """Whether a part of an expression builds a list or an object, as `[a, b]` does."""
    inner = (child for child in node["children"] if isinstance(child, dict))
    return node["type"].startswith("multi_select") or any(map(_joins, inner))


class _SearchForAbsentClaims(TreeInterpreter):
    def __init__(self, claims: Claims) -> None:
        super().__init__()
        self._claims = claims
        self.has_found_one = False

    def visit_field(self, node: Any, value: Any) -> Any:
        found = super().visit_field(node, value)
        self.has_found_one |= value is self._claims and found is None
        return found

    def visit_function_expression(self, node: Any, value: Any) -> Any:
        """The arguments of `not_null` that follow the first with a value make no difference."""
        if node["value"] != "not_null":
            return super().visit_function_expression(node, value)
        results = (self.visit(child, value) for child in node["children"])
        return next((result for result in results if result is not None), None)


@memoized("claim_expressions", 4096)
def _compiled(source: str) -> ParsedResult | None:
    try:
        return jmespath.compile(source)
    except JMESPathError:
        return None


def name_of(value: object) -> str | None:
    """An id as text, or None if the value is no id.

    Providers write numeric ids both as numbers and as text.
    """
    if type(value) is int:
        return str(value)
    if isinstance(value, str) and value and is_unicode(value):
        return value
    return None


def read_names(value: object) -> tuple[tuple[str, ...], bool]:
    """The names in a claim, and whether they are surely all of them.

    A claim is one name, a list of names or of SCIM's `{"value": name}` (RFC 9068), or a map whose
    keys are the names. Nothing is split: a role may hold spaces.
    """
    if isinstance(value, dict) and name_of(value.get("value")) is None:
        keys = [key for key, held in value.items() if held not in (False, None, "false")]
        found, complete = read_names(keys)
        # Under a key such as "items", the names would be in the value.
        return found, complete and all(_is_a_mark(value[key]) for key in keys)
    items = [
        item.get("value", item) if isinstance(item, dict) else item
        for item in as_list(value)
        if item not in (None, "")
    ]
    read = list(map(name_of, items))
    names = tuple(dict.fromkeys(filter(None, read)))
    return names, all(read) and not (is_packed(value) or any(n[:2] in _JSON_TEXT for n in names))


def is_packed(value: object) -> bool:
    """Whether a claim is a string that seems to hold several names, or JSON."""
    return isinstance(value, str) and _PACKED.match(value) is not None


def _is_a_mark(value: object) -> bool:
    """Whether a value in a map only marks its key as a name that the user has.

    Such a value is true, or details of that name, as in Zitadel's roles.
    """
    if isinstance(value, dict):
        is_named = not _NAMING_KEYS.isdisjoint(map(loosely, value))
        return not is_named and not any(isinstance(detail, list) for detail in value.values())
    return value in (True, "true")


def mentions(source: str, claim: str) -> bool:
    return re.search(rf"(?<!\w){re.escape(claim)}(?!\w)", source) is not None


def as_words(value: object) -> object:
    return value.split(" ") if isinstance(value, str) else value


def read_attribute(value: object, declared: Declared) -> object:
    """A claim's value as the declared type of an attribute; None if it does not fit."""
    if value is None:
        return None
    if declared.many:
        items = tuple(read_attribute(item, Declared(declared.name)) for item in as_list(value))
        return None if None in items or is_packed(value) else items
    match declared.name, value:
        case _, [only]:
            return read_attribute(only, declared)
        case "Bool", bool() | str() if str(value).lower() in ("true", "false"):
            return str(value).lower() == "true"
        case "Long", int() | str() if re.fullmatch(r"-?[0-9]{1,18}", str(value)):
            return int(value)
        case "decimal", float():
            return value
        case (("String" | "decimal" | "ipaddr" | "datetime"), _):
            return "" if value == "" else name_of(value)
    return None


def read_grants(
    claimed: object, shape: EntitlementClaim, permissions: tuple[str, ...]
) -> Iterator[tuple[object, object]]:
    """Each id in an entitlement's claim, with its permissions.

    The id is None for a part that cannot be read.
    """
    if shape.pattern:
        texts, complete = read_names(
            as_words(claimed) if shape.claim in ("scope", "scp") else claimed
        )
        matching = _pattern(shape.pattern, permissions).fullmatch
        for match in filter(None, map(matching, texts)):
            yield match["id"], [match["permission"]]
        if not complete or any(
            " " in text and any(map(matching, text.split()[1:])) for text in texts
        ):
            yield None, None
    elif isinstance(claimed, dict) and not _is_one_grant(claimed, shape):
        for id_, value in claimed.items():
            inner = lookup(value, shape.permissions) if isinstance(value, dict) else None
            yield id_, _permissions_in(value, shape) if inner is None else inner
    else:
        for item in as_list(claimed):
            if not isinstance(item, dict):
                yield None, None
            elif (granted := lookup(item, shape.permissions)) is not None:
                yield lookup(item, shape.id), granted
            elif not any(mentions(shape.permissions, key) for key in item):
                yield None, None


def _is_one_grant(claimed: Claims, shape: EntitlementClaim) -> bool:
    """Whether an object is a single grant, and not a map of ids to permissions.

    Some providers send a list of one as its item.
    """
    return bool(name_of(lookup(claimed, shape.id)) and lookup(claimed, shape.permissions))


def _permissions_in(value: object, shape: EntitlementClaim) -> object:
    """The value under an id, less any empty list under the key of the permissions.

    JMESPath's `||` passes over such a list.
    """
    if not isinstance(value, dict):
        return value
    return {
        key: held for key, held in value.items() if held or not mentions(shape.permissions, key)
    }


@memoized("claim_patterns", 1024)
def _pattern(text: str, permissions: tuple[str, ...]) -> re.Pattern[str]:
    longest_first = "|".join(map(re.escape, sorted(permissions, key=len, reverse=True)))
    expression = re.escape(text).replace(r"\{id\}", "(?P<id>.+)")
    return re.compile(expression.replace(r"\{permission\}", f"(?P<permission>{longest_first})"))


def without_nulls(properties: Claims | None) -> dict[str, Any]:
    """The properties without those that are null.

    Many serializers write null for what was never set, so a null cannot say that there is no value.
    """
    return {name: value for name, value in (properties or {}).items() if value is not None}
