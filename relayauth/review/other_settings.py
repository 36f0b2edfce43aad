"""Changed settings that bear on access, but not through a decision that can be searched."""

import os
from collections.abc import Iterator
from pathlib import Path

from pydantic import BaseModel

from relayauth.config.settings import Settings

_SEARCHED = (
    "principal.roles",
    "principal.attributes",
    "principal.entitlements",
    "entities.*.parents",
    "entities.*.guarded",
    *(f"scopes.{key}" for key in ("connect", "list", "call")),
    *(f"scopes.catalog.*.{key}" for key in ("implies", "confirm", "resource_required")),
    *(
        f"{kind}.*.{key}"
        for kind in ("tools", "resources", "prompts")
        for key in ("scopes", "resource", "rows", "bind", "tags", "confirm")
    ),
    *(
        f"tenants.*.clients.*.{key}"
        for key in ("max_scopes", "allowed_resources", "denied_resources")
    ),
)
_HARMLESS = (
    *("server", "policies", "shadow", "state", "audit", "row_filter"),
    *("scopes.catalog.*.description", "scopes.catalog.*.high_risk", "tenants.*.timeout"),
)
_SKIPPED = [tuple(pattern.split(".")) for pattern in (*_SEARCHED, *_HARMLESS)]

Key = tuple[str, ...]


def other_changes(old: Settings, new: Settings) -> list[str]:
    """The keys alone, as a value may be a secret. A key that is not known to be harmless counts."""
    before, after = (dict(_leaves(one, (), one.path.parent)) for one in (old, new))
    # A tenant that comes or goes is reported whole, as a caller who can or cannot connect.
    whole = {("tenants", name) for name in old.tenants.keys() ^ new.tenants.keys()}
    changed = [key for key in before | after if before.get(key) != after.get(key)]
    # Another type makes other claims unreadable, and no search makes up such a caller.
    was, now = old.principal.attributes, new.principal.attributes
    retyped = (name for name in was.keys() & now.keys() if was[name].cedar != now[name].cedar)
    changed += [("principal", "attributes", name) for name in retyped]
    return sorted(".".join(key) for key in changed if key[:2] not in whole)


def _leaves(value: object, key: Key, folder: Path) -> Iterator[tuple[Key, object]]:
    if any(_matches(key, pattern) for pattern in _SKIPPED):
        return
    if isinstance(value, BaseModel):
        for name, field in type(value).model_fields.items():
            if (inner := getattr(value, name)) != field.default:
                yield from _leaves(inner, (*key, name), folder)
        if len(key) == 1 and Settings.model_fields[key[0]].default is None:
            yield key, True  # an empty section may turn a feature on
    elif isinstance(value, dict):
        for name, inner in value.items():
            yield from _leaves(inner, (*key, name), folder)
    elif isinstance(value, Path):
        yield key, os.path.relpath(value, folder) if value.is_relative_to(folder) else value
    elif isinstance(value, tuple) and key[-1] in ("issuer", "audience", "verify", "algorithms"):
        yield key, frozenset(value)
    else:
        yield key, value


def _matches(key: Key, pattern: Key) -> bool:
    return len(key) == len(pattern) and all(
        p in ("*", k) for k, p in zip(key, pattern, strict=True)
    )
