"""How two listings of an upstream differ, as text that a reviewer can read."""

import difflib
import json
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from relayauth.config.settings import Settings
from relayauth.gateway.listing import Listing, read_snapshot


@dataclass(frozen=True)
class Changes:
    """The names of the entries that were added, removed or changed between two listings."""

    added: list[str]
    removed: list[str]
    changed: list[str]
    text: dict[str, list[str]]
    """The lines of a unified diff, for each entry that is added or changed."""

    def __bool__(self) -> bool:
        return bool(self.added or self.removed or self.changed)

    def lines(self) -> Iterator[str]:
        for mark, names in (("+", self.added), ("-", self.removed), ("~", self.changed)):
            for name in names:
                yield f"  {mark} {name}"
                yield from (f"      {line}" for line in self.text.get(name, ()))


def between(before: Listing | None, after: Listing) -> Changes:
    """Compare two listings.

    If there is no `before`, the changes have no text, since the snapshot itself is reviewed.
    """
    old, new = _entries(before or Listing()), _entries(after)
    changed = sorted(key for key in new.keys() & old.keys() if new[key] != old[key])
    added = sorted(new.keys() - old.keys())
    text = {key: _diff(old.get(key, {}), new[key]) for key in (*added, *changed) if before}
    return Changes(added, sorted(old.keys() - new.keys()), changed, text)


def between_snapshots(old: Settings, new: Settings) -> dict[str, Changes]:
    """Compare the snapshots of each upstream that both settings have, and return the changes."""
    found = {}
    for name in sorted(old.upstreams.keys() & new.upstreams.keys()):
        before, after = (read_snapshot(side.snapshot_path(name)) for side in (old, new))
        if changes := between(before, after or Listing()):
            found[name] = changes
    return found


def _entries(listing: Listing) -> dict[str, dict[str, Any]]:
    """Return a listing's entries as JSON, each under its kind and its name or URI.

    Templates that share a name are told apart by their URIs.
    """
    found, names = {}, Counter(template.name for template in listing.resource_templates)
    for entry in listing.entries:
        kind = type(entry).__name__.lower().removeprefix("resource") or "resource"
        name = getattr(entry, "uri_template", entry.name) if names[entry.name] > 1 else entry.name
        dumped = entry.model_dump(mode="json", by_alias=True, exclude_none=True)
        found[f"{kind} {getattr(entry, 'uri', name)}"] = dumped
    return found


def _diff(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    lines = difflib.unified_diff(list(_flat(old, "")), list(_flat(new, "")), n=0, lineterm="")
    return [f"{line[0]} {line[1:]}" for line in list(lines)[2:] if not line.startswith("@@")]


def _flat(value: Any, path: str) -> Iterator[str]:
    """Yield a line for each value inside a JSON value, and for each line of a text."""
    if isinstance(value, dict) and (value or not path):
        for key in sorted(value):
            yield from _flat(value[key], f"{path}.{key}" if path else key)
    elif isinstance(value, str):
        yield from (f"{path}: {line}" for line in value.split("\n"))
    else:
        yield f"{path}: {json.dumps(value, sort_keys=True, ensure_ascii=False)}"
