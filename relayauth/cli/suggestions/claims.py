"""The claims that look like a subject, scopes, roles, groups, attributes or entitlements."""

import json
import re
from collections.abc import Iterator
from itertools import islice
from typing import Any

from relayauth.config.fields import as_list, loosely
from relayauth.identity.claim_shapes import ID_CLAIMS, Claims, name_of, read_names

Found = tuple[str, str, Any]
"""A claim that was found in a token: how the config would name it, the last word of its name, and
its value."""

_DEEPEST = 3
_MOST_CLAIMS = 2000
_MOST_ITEMS = 50
_NAMES = {"roles": ("role",), "groups": ("group", "team", "memberof"), "scopes": ("scope", "scp")}
_NOT_ENTITLEMENTS = ("aud", "amr", "allowed-origins")
_SEPARATOR = re.compile(r"([:./_|#-])")


def every_claim(claims: Claims) -> list[Found]:
    """Every claim with the claims inside it, those at the top level first.

    The `_claim_*` members, which say where claims were left, are not among them.
    """
    found = sorted(islice(_walk(claims, ()), _MOST_CLAIMS), key=lambda claim: len(claim[0]))
    return [(_source(path), re.split(r"[/:.]", path[-1])[-1], value) for path, value in found]


def _walk(claims: Claims, above: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], Any]]:
    for name, value in claims.items():
        if name and not name.startswith("_claim_"):
            yield (*above, name), value
            if isinstance(value, dict) and len(above) + 1 < _DEEPEST:
                yield from _walk(value, (*above, name))


def _source(path: tuple[str, ...]) -> str:
    if len(path) == 1:
        return path[0]
    is_plain = re.compile(r"[A-Za-z_]\w*", re.ASCII).fullmatch
    return ".".join(name if is_plain(name) else json.dumps(name) for name in path)


def subjects(found: list[Found]) -> list[str]:
    named = {source for source, _, value in found if name_of(value)}
    return [name for name in ID_CLAIMS if name in named]


def names(found: list[Found], what: str, declared: frozenset[str] = frozenset()) -> list[str]:
    """The claims that may hold the roles, groups or scopes that `what` stands for.

    They are those that have a telling name, or that hold a declared name; the latter come first.
    """
    ranked = []
    for source, word, value in found:
        if isinstance(value, list) and value and all(_is_named(item) for item in value):
            source, value = f"{_as_expression(source, found)}[].name", [v["name"] for v in value]
        held, is_whole = read_names(value)
        holds_one = not declared.isdisjoint(held)
        is_telling = any(hint in loosely(word) for hint in _NAMES[what])
        if held and is_whole and (is_telling or (holds_one and isinstance(value, list))):
            ranked.append((not holds_one, source))
    return [source for _, source in sorted(ranked, key=lambda entry: entry[0])]


def _is_named(item: object) -> bool:
    return isinstance(item, dict) and "name" in item and "value" not in item


def _as_expression(source: str, found: list[Found]) -> str:
    """How a claim is named at the start of a JMESPath expression.

    In the config, a claim at the top is named as it is, which may be no expression.
    """
    is_nested = any(source.startswith(f"{other}.") for other, _, _ in found) or '"' in source
    return source if is_nested else _source(("x", source))[2:]


def attributes(found: list[Found], name: str) -> list[str]:
    return [source for source, word, _ in found if loosely(word) == loosely(name)]


def entitlements(found: list[Found], permissions: tuple[str, ...]) -> Iterator[Any]:
    """The mappings of an entitlement that are worth a try.

    Some of them may read nothing, and are for the caller to drop.
    """
    for source, _, value in found:
        if source in _NOT_ENTITLEMENTS or not value:
            continue
        if isinstance(value, dict | list):
            yield source
        items = value.split() if source in ("scope", "scp") and type(value) is str else value
        for item in as_list(items)[:_MOST_ITEMS]:
            if isinstance(item, dict) and isinstance(value, list):
                yield from ({"claim": source, **keys} for keys in _keys(item, permissions))
            elif isinstance(item, str) and (pattern := _pattern(item, permissions)):
                yield {"claim": source, "pattern": pattern}


def _keys(item: Claims, permissions: tuple[str, ...]) -> Iterator[dict[str, str]]:
    held = [key for key, value in item.items() if set(read_names(value)[0]) & set(permissions)]
    ids = [key for key, value in item.items() if name_of(value) and key not in held]
    if held and ids:
        yield {"id": "id" if "id" in ids else ids[0], "permissions": held[0]}


def _pattern(text: str, permissions: tuple[str, ...]) -> str | None:
    """Guess the pattern of an entitlement from one of its strings.

    `firewall:read:app-alpha` gives `firewall:{permission}:{id}`; the id is beside the verb.
    """
    for mark in dict.fromkeys(_SEPARATOR.findall(text)):
        words = text.split(mark)
        at = next((n for n, word in enumerate(words) if word in permissions), None)
        if at is not None and "{" not in text and "}" not in text:
            is_last = at == len(words) - 1
            before = words[: at - 1 if is_last else at]
            places = ["{id}", "{permission}"] if is_last else ["{permission}", "{id}"]
            return str(mark).join(before + places)
    return None


def looking_like_entitlements(found: list[Found]) -> list[str]:
    words = ("entitlement", "permission", "grant", "resourceaccess")
    return [
        source
        for source, word, value in found
        if value and isinstance(value, dict | list) and any(hint in loosely(word) for hint in words)
    ]
