"""A `like` pattern for text in its one spelling.

If a pattern matches some spelling of a value, one of the patterns made here must match the value's
one spelling. Where that cannot be exact, a pattern that denies is widened, and one that allows is
not. In this module a pattern is one text, with NUL for each wildcard.
"""

import re

from relayauth.policy.spelling.kinds import DEFAULT_PORTS, TIME_KINDS, Kind, escaped, spell_or_keep
from relayauth.policy.spelling.spellings import Pattern

_ANY = "\0"
_IDLE_SEGMENTS = re.compile(r"/(\.?/)+")
_URL = re.compile(r"([^/?#]*://)([^/?#]*)(.*)", re.DOTALL)


def respelt_patterns(kind: Kind, pattern: Pattern, *, denies: bool) -> list[Pattern]:
    """The patterns that stand for this one in the kind's one spelling. Any of them may match."""
    if len(pattern) == 1:
        return [(spell_or_keep(kind, pattern[0]),)]
    if kind in TIME_KINDS:
        return [pattern]
    text = _ANY.join(pattern)
    if kind.endswith("path"):
        texts = _of_a_path(text)
    elif kind == "url":
        texts = _of_a_url(text, denies)
    else:
        mailbox, at, domain = text.lower().rpartition("@")
        texts = [mailbox + at + _of_a_host(domain, denies), *([text.lower()] if not at else [])]
    return [tuple(found.split(_ANY)) for found in dict.fromkeys(texts)]


def excluded_patterns(kind: Kind, pattern: Pattern, *, denies: bool) -> list[Pattern]:
    """What the respelt patterns would match only because a part of this one is left out.

    `./*` loses its dot, and must not then match `/etc`. And `https://*.a.example:443/*` loses its
    port, which had kept the first wildcard from reaching into the path, or over another port.
    """
    if kind.endswith("path"):
        return [("/", "")] if re.fullmatch(r"(\./+)+", pattern[0]) else []
    if kind != "url" or denies or not (whole := _URL.fullmatch(_ANY.join(pattern))):
        return []
    scheme, authority, rest = whole.groups()
    host, colon, port = authority.rpartition(":")
    if not (colon and port.isdigit() and _ANY in host):
        return []
    host, path = _of_a_host(host, denies), _of_a_url_path(rest) or "/"
    takes_any_path = host.endswith(_ANY) and path == f"/{_ANY}"
    texts = [
        f"{scheme.lower()}{host[:index]}{_ANY}{beyond}{host[index:]}{path}"
        for index, character in enumerate(host)
        if character == _ANY
        for beyond in (":" if takes_any_path else ":/")
    ]
    is_left_out = len(_of_a_url(whole[0], denies)) > 1
    return [tuple(text.split(_ANY)) for text in texts] if is_left_out else []


def _of_a_path(text: str) -> list[str]:
    if not text.strip(f"./{_ANY}") and re.search(f"//|/\\./|{_ANY}/$", text):
        return [text]  # it looks for an odd way of writing, which the one spelling never has
    scheme, separator, rest = text.partition("://") if "://" in text else ("", "", text)
    text = scheme + separator + _IDLE_SEGMENTS.sub("/", rest).removeprefix("./")
    found = [text := re.sub(r"/\.?$", "", text)]
    # `./.env` is a spelling of `.env`, and `/data/` is one of `/data`.
    if text.startswith(f"{_ANY}/") and text.strip(f"/{_ANY}"):
        found.append(text[2:])
    folders = [path[:-2] for path in found if path.endswith(f"/{_ANY}")]
    return found + [folder for folder in folders if folder.strip(_ANY)]


def _of_a_url(text: str, denies: bool) -> list[str]:
    if whole := _URL.fullmatch(text):
        scheme, authority, rest = whole.groups()
        return _with_an_origin(scheme.lower(), authority, rest, denies)
    # With no scheme, what comes before the first slash may be a host or a part of the path.
    authority, slash, rest = text.partition("/")
    as_a_host = _with_an_origin("", authority, slash + rest, denies) if denies else []
    return [_of_a_url_path(text), *as_a_host]


def _with_an_origin(scheme: str, authority: str, rest: str, denies: bool) -> list[str]:
    host, port = authority, ""
    if with_a_port := re.fullmatch(f"(.*)(:[0-9{_ANY}]+)", authority, re.DOTALL):
        host, port = with_a_port.groups()
    name = scheme.removesuffix("://")
    defaults = [DEFAULT_PORTS[name]] if name in DEFAULT_PORTS else DEFAULT_PORTS.values()
    may_be_the_default = any(re.fullmatch(port.replace(_ANY, ".*"), f":{n}") for n in defaults)
    origin, path = scheme + _of_a_host(host, denies), _of_a_url_path(rest)
    if not path.startswith("/") and not authority.endswith(_ANY):
        path = f"/{path}"
    found = [origin + port + path]
    if may_be_the_default and (denies or _ANY not in host or _ANY not in port):
        found.append(origin + (f"/{_ANY}" if port.endswith(_ANY) and not rest else path))
    if denies and path.endswith(f"/{_ANY}") and path[:-2]:  # most servers take /admin for /admin/
        found += [f"{url[:-2]}{end}" for url in found for end in ("", f"?{_ANY}")]
    if denies and _ANY in authority:  # a wildcard may reach on into the path
        found.append(scheme + _of_a_url_path(authority + rest))
    return found


def _of_a_url_path(text: str) -> str:
    path, mark, query = text.partition("?")
    return _ANY.join(map(escaped, (_IDLE_SEGMENTS.sub("/", path) + mark + query).split(_ANY)))


def _of_a_host(text: str, denies: bool) -> str:
    if _ANY not in text:
        return spell_or_keep("host", text).lower()
    labels = text.lower().removesuffix(".").split(".")
    return ".".join(label if label.isascii() else _in_ascii(label, denies) for label in labels)


def _in_ascii(label: str, denies: bool) -> str:
    """A label of a host pattern in ASCII.

    A part of an international label has no such spelling, so in a pattern that denies, every
    international label stands for it.
    """
    name = label.strip(_ANY)
    if denies and _ANY in label:
        start = _ANY if label.startswith(_ANY) else ""
        return f"{start}xn--{_ANY}"
    return label.replace(name, spell_or_keep("host", name))
