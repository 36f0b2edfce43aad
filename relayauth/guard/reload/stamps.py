"""Tells which files have changed, and which tenant each belongs to."""

import os
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path

from relayauth.config.settings import Settings
from relayauth.config.text import walk
from relayauth.policy.cedar.files import tenant_of

_SUFFIXES = (".cedar", ".yaml", ".yml", ".graphql", ".gql")

Owner = str | None
"""A tenant's name. None stands for the files that all share."""

Stamps = dict[Owner, set[tuple[object, ...]]]


def stamps_of(settings: Settings, further: Iterable[tuple[Owner, Path]]) -> Stamps:
    """Return the inode, size and change time of each watched file, grouped by owner.

    Files are polled by path, so that a swapped symbolic link shows as any other change does.
    """
    stamps: Stamps = defaultdict(set)
    for owner, path in _files(settings, further):
        try:
            status = os.stat(path)
            stamps[owner].add((path, status.st_ino, status.st_size, status.st_ctime_ns))
        except OSError as error:
            stamps[owner].add((path, error.errno))
    return dict(stamps)


def changed_owners(before: Stamps, after: Stamps) -> set[Owner]:
    return {owner for owner in {*before, *after} if before.get(owner) != after.get(owner)}


def _files(
    settings: Settings, further: Iterable[tuple[Owner, Path]]
) -> Iterator[tuple[Owner, Path]]:
    yield None, settings.path
    for folder in filter(None, (settings.policies, settings.shadow)):
        for path in walk(folder, ".cedar", whole=True):
            yield tenant_of(path.relative_to(folder)), path
    if settings.tenant_folder:
        for path, fault in walk(settings.tenant_folder, ".yaml", ".yml").items():
            yield None if fault else path.stem, path
    for (section, name), source in settings.sources.items():
        if source.file:
            yield str(name) if section == "tenants" else None, source.file
    for owner, place in further:
        for path in walk(place, *_SUFFIXES) if os.path.isdir(place) else [place]:
            yield owner, path
