"""What an upstream offers: asked of it, or read from the snapshot that is committed."""

import json
import re
from pathlib import Path
from typing import Any

import mcp_types as types
from mcp import MCPError
from pydantic import BaseModel, ConfigDict, ValidationError

from relayauth.access.offload import paced
from relayauth.config.limits import nested_too_deep
from relayauth.config.settings import Settings
from relayauth.config.text import read_text, shown
from relayauth.errors import ConfigError, Finding
from relayauth.gateway.failure import UpstreamError
from relayauth.gateway.sessions.connections import Connections, Lease, OnBehalfOf
from relayauth.gateway.sessions.entries import LISTS, Entry, read_entry

MOST_ENTRIES = 10_000

_MOST_PAGES = 1000
_METHODS = {
    "tools": "tools/list",
    "prompts": "prompts/list",
    "resources": "resources/list",
    "resource_templates": "resources/templates/list",
}


class Listing(BaseModel):
    """The tools, prompts, resources and templates that an upstream lists."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    tools: list[types.Tool] = []
    prompts: list[types.Prompt] = []
    resources: list[types.Resource] = []
    resource_templates: list[types.ResourceTemplate] = []

    @property
    def entries(self) -> list[Entry]:
        return [*self.tools, *self.prompts, *self.resources, *self.resource_templates]

    @property
    def text(self) -> str:
        """The listing as a snapshot's JSON, sorted so that a review shows only what changed."""
        lists = self.model_dump(mode="json", by_alias=True, exclude_none=True)
        ordered = {k: sorted(v, key=lambda entry: entry["name"]) for k, v in lists.items() if v}
        return json.dumps(ordered, indent=2) + "\n"


async def fetch(
    connections: Connections, requester: OnBehalfOf, *, follow: bool = False
) -> tuple[Listing, list[str]]:
    """Ask an upstream for its lists, and return them with a note on each part left out.

    `follow` asks the upstream to tell of changes. Raises UpstreamError.
    """
    try:
        with await connections.lease(requester, connections.start_timeout) as lease:
            if follow:
                lease.link.subscriptions.follow_lists()
            return await _lists(lease)
    except MCPError as error:
        message = f"{connections.label} did not give its lists"
        raise UpstreamError(message, repr(error.message[:300])) from None


async def _lists(lease: Lease) -> tuple[Listing, list[str]]:
    lists, notes, link = dict[str, Any](), list[str](), lease.link
    for kind, method in _METHODS.items():
        if link.capabilities.get(method.partition("/")[0]) is None:
            continue
        try:
            given = await _pages(lease, method)
        except MCPError as error:
            if kind == "tools":
                raise
            effect = "that list is empty" if kind == "prompts" else "no template is served"
            notes.append(f"{method} failed, so {effect}: {str(error)[:300]!r}")
            if kind == "prompts":
                continue
            break  # a template could open what that list has under policies of its own
        read = [read_entry(method, raw, is_modern=link.is_modern) async for raw in paced(given)]
        lists[kind] = [entry for entry, _ in read if entry]
        notes += [note for _, note in read if note]
    return Listing(**lists), notes


async def _pages(lease: Lease, method: str) -> list[Any]:
    found: list[Any] = []
    params: dict[str, Any] = {}
    key, link = LISTS[method][0], lease.link
    for _ in range(_MOST_PAGES):
        try:
            page = await link.request(method, params, lease.deadline, lease.requester.abilities)
        except MCPError as error:
            if error.code == types.METHOD_NOT_FOUND:
                return found
            raise
        if not isinstance(entries := page.get(key), list):
            raise MCPError(types.INTERNAL_ERROR, f'its reply has no list "{key}"')
        found += entries
        if len(found) > MOST_ENTRIES:
            break
        if not (cursor := page.get("nextCursor")):
            return found
        params = {"cursor": cursor}
    raise UpstreamError(f"{link.label} lists more than {MOST_ENTRIES} {key} or {_MOST_PAGES} pages")


def read_snapshot(path: Path) -> Listing | None:
    if not path.exists():
        return None
    text, line, why = read_text(path, is_data=True), 0, "it is nested too deeply"
    try:
        if not nested_too_deep(text.encode()):
            return Listing.model_validate(json.loads(text))
    except json.JSONDecodeError as error:
        line, why = error.lineno, error.msg
    except ValidationError as error:
        fault = error.errors()[0]
        why = f"{'.'.join(map(str, fault['loc'])) or 'the file'}: {fault['msg']}"
    message = f"not a snapshot ({why}); write it again with `relayauth snapshot`"
    raise ConfigError([Finding(shown(path), line, message)])


def check_names(settings: Settings) -> None:
    """Raise ConfigError for a bad upstream name, or for a second upstream with no prefix.

    An upstream's name becomes part of its tools' names, and of a file's name.
    """
    rule = "must begin with a letter, and hold only letters, digits, _ and -"
    findings = [
        settings.finding(("upstreams", name), f'upstream name "{name}" {rule}')
        for name in settings.upstreams
        if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_-]*", name)
    ]
    bare = [name for name, upstream in settings.upstreams.items() if not upstream.prefix]
    for name in bare[1:]:
        message = f'only one upstream can go without a prefix, and "{bare[0]}" does'
        findings.append(settings.finding(("upstreams", name, "prefix"), message))
    if findings:
        raise ConfigError(findings)
