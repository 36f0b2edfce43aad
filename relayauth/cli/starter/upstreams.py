"""A first config for MCP servers behind the gateway, from what they list."""

import asyncio
import json
import logging
import os
import re
import shlex
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path

import cedarpy

from relayauth.config.settings import Settings, is_pattern
from relayauth.errors import RelayAuthError, printable
from relayauth.gateway.failure import UpstreamError
from relayauth.gateway.listing import Listing, check_names
from relayauth.gateway.snapshot import ask
from relayauth.http_clients import HttpClients
from relayauth.policy.cedar.shapes import Record, Shape, shape_at
from relayauth.policy.operation import Operation
from relayauth.policy.spelling.checks import likely_kind
from relayauth.review.project import Project

logger = logging.getLogger("relayauth")

_LONGEST_KEY = 1000
_ROLES = {"read": "viewer", "write": "admin"}
_REVIEW = """
# REVIEW THESE TAGS. They follow each tool's own hints, which may be wrong or missing. Whoever is a
# viewer can use all that is tagged read, as every resource and prompt is.
"""


def section(given: list[str], folder: Path) -> str:
    """The config's `upstreams`, for commands that will run in `folder`."""
    lines = {}
    for upstream in given:
        name, _, place = (part.strip() for part in upstream.partition("="))
        if not place or not re.fullmatch(r"[\w-]+", name):
            raise RelayAuthError(
                "--upstream takes NAME=URL or NAME=COMMAND, as in 'git=uvx mcp-server-git'"
            )
        if name in lines:
            raise RelayAuthError(f'--upstream: "{name}" is given twice')
        is_url = re.match(r"\w+://", place)
        where = f"url: {as_yaml(place)}" if is_url else f"command: {as_yaml(_words(place, folder))}"
        pin = "pin: true   # a tool that changes is withheld until `relayauth snapshot`"
        lines[name] = f"  {_key(name)}:\n    {where}\n    {pin}\n"
    return "\nupstreams:\n" + "".join(lines.values())


def ask_all(settings: Settings) -> dict[str, tuple[Listing, list[str]]]:
    """Ask each upstream what it offers. An upstream's command is run where it was typed."""

    async def ask_one(name: str) -> tuple[Listing, list[str]]:
        clients = HttpClients()
        try:
            return await ask(settings, name, Path.cwd(), clients, None)
        except UpstreamError as error:
            cure = _cure(settings.upstreams[name].command)
            raise RelayAuthError(f"nothing was written. {error.in_full}. {cure}") from None
        finally:
            await clients.close()

    check_names(settings)
    return {name: asyncio.run(ask_one(name)) for name in settings.upstreams}


def _cure(command: Sequence[str] | None) -> str:
    if command and not shutil.which(command[0]):
        return f'There is no program "{printable(command[0])}": install it, or give its path'
    return "If it needs headers or env, write it into a config and run `relayauth snapshot`"


def proposed_tags(project: Project, listings: dict[str, Listing]) -> dict[str, tuple[str, str]]:
    """Propose the tag `read` or `write` for each action, with the reason if one is needed."""
    hints = {
        f"{name}_{tool.name}": tool.annotations
        for name in sorted(listings, key=len)  # a name is that of the longest prefix that it has
        for tool in listings[name].tools
    }
    tags = {}
    for action in project.actions:
        said = hints.get(action)
        name = project.operations[action].name
        if "${" in name or is_pattern(name) or len(_key(name)) > _LONGEST_KEY:
            logger.warning("%r cannot be a key in the config, so nobody can use it", name[:200])
        elif project.operations[action].kind != "tool":
            tags[action] = "read", ""
        elif said is None or said.read_only_hint is None:
            tags[action] = "write", "it has no readOnlyHint"
        elif said.read_only_hint and said.destructive_hint:
            tags[action] = "write", "it has both readOnlyHint and destructiveHint"
        else:
            tags[action] = "read" if said.read_only_hint else "write", ""
    return tags


def declarations(project: Project, tags: dict[str, tuple[str, str]]) -> str:
    sections = {"tool": "", "resource": "", "prompt": ""}
    for action, (tag, why) in tags.items():
        operation = project.operations[action]
        line = f"  {_key(operation.name)}: {{tags: [{tag}]}}"
        sections[operation.kind] += f"{line}   # {why}\n" if why else f"{line}\n"
        if kinds := ", ".join(_likely_kinds(operation)):
            sections[operation.kind] += (
                f"    # before a policy tests them, add: arguments: {{{kinds}}}\n"
            )
    return _REVIEW + "".join(f"{kind}s:\n{lines}" for kind, lines in sections.items() if lines)


def _likely_kinds(operation: Operation) -> Iterator[str]:
    """The arguments that look like a path, an email address or a URL, as `arguments` has them."""
    waiting: list[tuple[tuple[str, ...], Shape | None]] = [((), operation.input)]
    for path, shape in waiting:
        if isinstance(shape, Record):
            waiting += [
                ((*path, name), shape_at(inner, ())) for name, inner in shape.fields.items()
            ]
        elif kind := likely_kind(operation, path):
            yield f"{_key('.'.join(path))}: {kind}"


def policies(tags: set[str]) -> str:
    text = "// The tags are in relayauth.yaml. An admin is a viewer too.\n"
    for tag in (known for known in _ROLES if known in tags):
        scope = f'principal in Role::"{_ROLES[tag]}", action in Action::"tag:{tag}", resource'
        text += f'@id("{_ROLES[tag]}s-{tag}")\npermit ({scope});\n\n'
    return cedarpy.format_policies(text)


def cases(project: Project) -> Iterator[str]:
    """The first test cases, which say what a viewer and an admin see.

    The lists are written out, so that a change of a tag fails a case.
    """
    tools = {
        name: action.tags
        for name, action in project.actions.items()
        if action.tags and project.operations[name].kind == "tool"
    }
    reading = [name for name in tools if "tag:read" in tools[name]]
    for role, names in (("viewer", reading), ("admin", list(tools))):
        listed = "".join(f"\n      - {_key(name)}" for name in names)
        yield f"  - caller: {role}\n    tools:{listed or ' []'}\n"
    for name in [name for name in tools if name not in reading][:1]:
        yield f"  - caller: viewer\n    call: {_key(name)}\n    expect: hidden\n"


def _words(command: str, folder: Path) -> list[str]:
    """Split an upstream's command into words.

    A word that names a file here must name that file from the config's folder.
    """
    try:
        words = shlex.split(command)
    except ValueError as error:
        raise RelayAuthError(f"--upstream: the command cannot be read: {error}") from None
    for at, word in enumerate(words if folder.resolve() != Path.cwd() else ()):
        is_a_module = words[at - 1 : at] == ["-m"]
        if (
            os.path.exists(word)
            and not (os.path.isabs(word) or is_a_module)
            and (at or "/" in word)
        ):
            words[at] = os.path.relpath(os.path.abspath(word), folder.resolve())
            words[at] = words[at] if at or "/" in words[at] else f"./{words[at]}"
    return words


def _key(name: str) -> str:
    is_plain = re.fullmatch(r"[A-Za-z][\w.-]*", name, re.A) and name.lower() not in (
        "true",
        "false",
        "null",
    )
    return name if is_plain else as_yaml(name)


def as_yaml(value: object) -> str:
    return printable(json.dumps(value, ensure_ascii=False))
