"""Whether a path or a name lies inside what a token and its client are bound to."""

import re
import unicodedata
from collections.abc import Callable
from typing import Any
from urllib.parse import unquote

from relayauth.caller import Caller
from relayauth.config.model import Bind
from relayauth.config.tenant import Client

Segments = tuple[str, ...]
RealPath = Callable[[str], str | None]
"""A function that says where a path leads once symbolic links are followed, or None if that is not
known."""

_UNSAFE = re.compile(r"[\x00-\x1f\x7f\ud800-\udfff]")
_LONGEST = 4096
_MOST_VALUES = 1000
_MOST_DECODINGS = 4


def outside_bounds(
    caller: Caller, client: Client | None, bind: Bind, value: object, real_path: RealPath
) -> str | None:
    """Why an argument's value is outside the bounds of the token or client; None if it is not."""
    allowed = [] if caller.resources is None else [list(caller.resources)]
    denied: list[str] = []
    if client and client.allowed_resources is not None:
        allowed.append([bound for bound in _filled(client.allowed_resources, caller) if bound])
    if client:
        denied = [bound or "/" for bound in _filled(client.denied_resources, caller)]
    if not allowed and not denied:
        return None
    values: list[Any] = value if isinstance(value, list) else [value]
    if not values or not all(isinstance(item, str) and item for item in values):
        return "is empty or missing, and this token is bound to a resource"
    if len(values) > _MOST_VALUES:
        return f"is over the limit of {_MOST_VALUES} bound values"
    follow = real_path if bind.kind == "path" else None
    for item in values:
        decodings = _decodings(item)
        if decodings is None or any(map(_climbs, decodings)):
            return "has .., a control character, or too many layers of encoding"
        if bind.kind == "name" and any(_normal(text) != _split(text) for text in decodings):
            return "is not a plain name: it has an empty or . segment"
        for text in decodings:
            if not all(any(_inside(text, bound, follow) for bound in bounds) for bounds in allowed):
                return "is outside the resource that this token is bound to"
            if any(_touches(text, bound, follow) for bound in denied):
                return "is in a resource that this client may not use"
    return None


def _filled(templates: tuple[str, ...], caller: Caller) -> list[str | None]:
    """The client's bounds, with `{tenant}` and `{subject}` filled in.

    A bound is None where the subject could not stand as one segment, and so would move the bound.
    """
    decodings = _decodings(caller.subject) or {"/"}
    unfit = any("/" in text or text.strip(". ") == "" for text in decodings)
    return [
        None
        if unfit and "{subject}" in template
        else template.replace("{tenant}", caller.tenant).replace("{subject}", caller.subject)
        for template in templates
    ]


def _decodings(text: str) -> set[str] | None:
    """Every way that a tool might decode the text. All of them must be in bounds.

    The result is None for a text that is too long, has a control character, or has too many layers
    of encoding.
    """
    decodings = {text}
    for _ in range(_MOST_DECODINGS):
        if len(text) > _LONGEST or _UNSAFE.search(text):
            return None
        decoded = unquote(text)
        plain = unicodedata.normalize("NFKC", decoded).replace("\\", "/")
        if plain == text:
            return decodings
        decodings |= {decoded, plain}
        text = plain
    return None


def _climbs(text: str) -> bool:
    """Whether the path has a `..` segment.

    That is refused even where it stays inside the bound: after a symbolic link it goes elsewhere.
    """
    return any(part.partition(";")[0].rstrip(" ") == ".." for part in text.split("/"))


def _split(text: str) -> Segments:
    return tuple(text.removesuffix("/").split("/"))


def _normal(text: str) -> Segments:
    """The path's segments, less empty ones and `.`. An absolute path begins with an empty one."""
    parts = tuple(part for part in text.split("/") if part not in ("", "."))
    return ("", *parts) if text.startswith("/") else parts


def _below(text: str, bound: str) -> bool:
    prefix = _normal(bound)
    return bool(prefix) and _normal(text)[: len(prefix)] == prefix


def _inside(text: str, bound: str, follow: RealPath | None) -> bool:
    """Whether the text lies in an allowed bound, also once symbolic links are followed."""
    if not any(_below(text, spelling) for spelling in _decodings(bound) or ()):
        return False
    if follow and text.startswith("/"):
        real, real_bounds = follow(text), map(follow, _decodings(bound) or ())
        return any(real and real_bound and _below(real, real_bound) for real_bound in real_bounds)
    return True


def _touches(text: str, bound: str, follow: RealPath | None) -> bool:
    """Whether the text may lie in a denied bound.

    Case is ignored, as some file systems and code hosts ignore it.
    """
    if bound == "/" or text.startswith("/") != bound.startswith("/") or text.startswith("~"):
        return True  # where it leads cannot be compared with the bound
    if _below(_folded(text), _folded(bound)):
        return True
    if follow and text.startswith("/"):
        real, real_bound = follow(text), follow(bound)
        return not (real and real_bound) or _below(_folded(real), _folded(real_bound))
    return False


def _folded(text: str) -> str:
    """The text in the form that is compared with denied bounds: normalized and case-folded.

    The dots and spaces at the end of a name are dropped, as Windows drops them.
    """
    return re.sub(r"(?<=[^/. ])[. ]+(?=/|$)", "", unicodedata.normalize("NFKC", text).casefold())
