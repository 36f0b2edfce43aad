"""The `policy_version`: a hash of all in the files and the server's code that bears on a decision.

It has nothing of the machine in it, so every replica and every checkout of a commit agree on it.
What comes from the environment is hashed apart, and follows a dot.
"""

import hashlib
import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields, is_dataclass
from fnmatch import fnmatchcase
from pathlib import Path

from pydantic import BaseModel, SecretStr

from relayauth.config.settings import Settings
from relayauth.core.values import Entity
from relayauth.policy.cedar.files import Policies
from relayauth.policy.operation import Operation

Key = tuple[str, ...]

_DECIDE_NOTHING = [
    tuple(pattern.split("."))
    for pattern in (
        *("resource", "server", "policies", "shadow", "state", "audit", "row_filter"),
        *("approvals.notify", "approvals.link", "scopes.catalog.*.description"),
        *("tenants.*.claims.name", "tenants.*.proxy"),
        *("tools.*.audit", "resources.*.audit", "prompts.*.audit"),
    )
]
"""Any other key counts, so a new one does by itself. Secrets and paths never count."""


def policy_version(
    settings: Settings, policies: Policies, operations: Sequence[Operation], server: Entity
) -> str:
    variables = {
        tuple(step for step in key if isinstance(step, str)): text
        for key, text in (settings.variables | settings.lists_with_variables).items()
        if key != ("tenants",)  # it names a folder, whose files are read as any others
    }
    written: dict[Key, object] = {}
    from_the_environment: dict[Key, object] = {}
    for key, value in _leaves(settings, ()):
        is_variable = any(key[:length] in variables for length in range(len(key) + 1))
        (from_the_environment if is_variable else written)[key] = value
    written |= {key: text for key, text in variables.items() if _counts(key)}
    names_the_server = any(server in policy.entities for policy in policies.policies)
    of_the_files = [
        policies.version,
        written,
        frozenset(map(_as_text, _as_policies_see(operations))),
        names_the_server and server.id,
        dict(_pinned_snapshots(settings)),
    ]
    version = _digest(of_the_files)[:12]
    unset = (tuple(step for step in key if isinstance(step, str)) for key in settings.files.unset)
    if not from_the_environment or not from_the_environment.keys().isdisjoint(unset):
        return version  # a hash of stand-ins would match no deployment
    return f"{version}.{_digest(from_the_environment)[:6]}"


def same_files(version: str, other: str) -> bool:
    """Whether two policy versions come from the same files, whatever the environment."""
    return version.partition(".")[0] == other.partition(".")[0]


def _counts(key: Key) -> bool:
    return not any(
        len(key) >= len(pattern) and all(map(fnmatchcase, key, pattern))
        for pattern in _DECIDE_NOTHING
    )


def _leaves(value: object, key: Key, is_always_there: bool = False) -> Iterator[tuple[Key, object]]:
    """Yield the key and value of each setting that can bear on a decision.

    Defaults are left out, so that a release with new keys gives the same version.
    """
    if isinstance(value, SecretStr) or not _counts(key):
        return
    if isinstance(value, BaseModel):
        if not is_always_there:
            yield key, True  # an empty section may turn a feature on, or let a client in
        for name, field in type(value).model_fields.items():
            inner = getattr(value, name)
            if inner != field.default or (_is_a_component(key) and name in value.model_fields_set):
                has_a_default = isinstance(field.default, BaseModel)
                yield from _leaves(inner, (*key, field.alias or name), has_a_default)
    elif isinstance(value, dict) and value:
        for name, inner in value.items():
            yield from _leaves(inner, (*key, name))
    elif not isinstance(value, Path):
        yield key, value
    elif key[-2:] == ("source", "file"):
        yield key, _contents(value)


def _is_a_component(key: Key) -> bool:
    """Whether the key is the entry of a tool, a resource or a prompt.

    In such an entry, a default that is written out overrules a pattern, so it must be hashed.
    """
    return len(key) == 2 and key[0] in ("tools", "resources", "prompts")


def _as_policies_see(operations: Sequence[Operation]) -> Iterator[list[object]]:
    """Yield the name, scopes, tags and arguments of each operation, for the hash.

    An upstream's operations and plain resources are left out, since replicas may find different
    ones.
    """
    for operation in operations:
        tags = [operation.tags, operation.unsure_tags]
        is_plain = operation.kind == "resource" and not (any(tags) or operation.input.fields)
        if not (operation.is_remote or is_plain):
            arguments = [operation.input, operation.aliases, operation.unsent, operation.formats]
            yield [operation.action, operation.scopes, operation.copy_of, *tags, *arguments]


def _pinned_snapshots(settings: Settings) -> Iterator[tuple[str, str | None]]:
    for name, upstream in settings.upstreams.items():
        if upstream.pin:
            yield name, _contents(settings.snapshot_path(name))


def _contents(path: Path) -> str | None:
    """Return a hash of a file that ignores its line endings, or None if it cannot be read."""
    try:
        return hashlib.sha256(path.read_bytes().replace(b"\r\n", b"\n")).hexdigest()
    except OSError:
        return None


def _digest(value: object) -> str:
    return hashlib.sha256(_as_text(value).encode()).hexdigest()


def _as_text(value: object) -> str:
    """Serialise a value to text that does not depend on the order of its sets and mappings."""
    if isinstance(value, BaseModel):
        value = dict(_leaves(value, ("item",)))
    elif is_dataclass(value):
        value = [type(value).__name__, *(getattr(value, field.name) for field in fields(value))]
    if isinstance(value, Mapping):
        value = frozenset(_as_text([key, inner]) for key, inner in value.items())
    if isinstance(value, set | frozenset):
        return "{" + ",".join(sorted(map(_as_text, value))) + "}"
    if isinstance(value, list | tuple):
        return "[" + ",".join(map(_as_text, value)) + "]"
    return json.dumps(value, default=str)
