"""The kinds of value that settings are made of."""

import ipaddress
import os
import re
from collections.abc import Iterable, Mapping
from difflib import SequenceMatcher
from pathlib import Path
from typing import Annotated, Any, TypeVar
from urllib.parse import urlsplit

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    GetCoreSchemaHandler,
    GetJsonSchemaHandler,
    ValidationInfo,
)
from pydantic.json_schema import JsonSchemaValue
from pydantic_core import CoreSchema, core_schema

from relayauth.cache import memoized

T = TypeVar("T")

UNSET = "https://unset.invalid/variable/"
"""The prefix that, followed by its name, stands for a variable which is not set, so that checking
can go on."""

_UNITS = {
    "": 1,
    "ms": 0.001,
    "s": 1,
    "second": 1,
    "m": 60,
    "minute": 60,
    "h": 3600,
    "hour": 3600,
    "d": 86400,
    "day": 86400,
}
_LOOK_ALIKE = 0.85
_SCOPE = re.compile(r"[\x21\x23-\x5b\x5d-\x7e]+")
_SURROGATE = re.compile("[\ud800-\udfff]")
_RESERVED = {"true", "false", "if", "then", "else", "in", "is", "like", "has", "__cedar"}


class Section(BaseModel):
    """A block of settings: frozen, and with no unknown keys."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", validate_default=True, hide_input_in_errors=True
    )


class _OneOrMany:
    """Lets a setting that is a list be written as one value alone."""

    def __get_pydantic_core_schema__(
        self, source: Any, handler: GetCoreSchemaHandler
    ) -> CoreSchema:
        return core_schema.no_info_before_validator_function(as_list, handler(source))

    def __get_pydantic_json_schema__(
        self, schema: CoreSchema, handler: GetJsonSchemaHandler
    ) -> JsonSchemaValue:
        many = handler(schema)
        return {"anyOf": [many["items"], many]}


def as_list(value: object) -> list[object]:
    if isinstance(value, list | tuple):
        return list(value)
    return [] if value == {} else [value]


def seconds(value: object) -> float:
    if value == {}:  # a key with nothing after it
        raise ValueError("needs a value")
    match = re.fullmatch(r"([0-9]{1,10}(?:\.[0-9]+)?) ?([a-z]*)", str(value).strip())
    if not match or match[2] not in _UNITS:
        raise ValueError(f'"{value}" is not a duration; write seconds, or 30s, 5m, 1h or 7d')
    return float(match[1]) * _UNITS[match[2]]


def is_loopback(host: str | None) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host or "").is_loopback
    except ValueError:
        return False


def safe_url(url: str) -> str:
    """The URL unchanged, if a token or a secret may be sent to it."""
    parts = urlsplit(url)
    if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0:
        raise ValueError(f'"{url}" is not an https URL')
    if parts.username is not None:
        raise ValueError("a URL cannot hold a user name or password")
    if re.search(r'[^\x21-\x7e]|["\\#]', url):
        raise ValueError(f"{url!r} has a fragment, or a character that must be percent-encoded")
    if parts.scheme == "http" and not is_loopback(parts.hostname):
        raise ValueError(f'"{url}" is plain http, which is allowed on loopback only; use https')
    return url


def is_scope(text: str) -> bool:
    """Whether RFC 6749 allows the text as a scope, which also makes it safe in a header."""
    return _SCOPE.fullmatch(text) is not None


def is_unicode(text: str) -> bool:
    """Whether a text has only whole characters.

    JSON can spell half a character, which neither Cedar nor a store can hold.
    """
    return text.isascii() or _SURROGATE.search(text) is None


def is_identifier(text: str) -> bool:
    return re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", text) is not None and text not in _RESERVED


def loosely(name: str) -> str:
    """A name in a form that is the same for `owner_email`, `ownerEmail` and `Owner-Email`."""
    return name.casefold().replace("_", "").replace("-", "")


@memoized("looks_like", 4096)
def looks_like(key: str, name: str, declared: tuple[str, ...]) -> bool:
    """Whether a row's key may be meant as that field, as `project_id` for `project`."""
    key, name = loosely(key), loosely(name)
    if key in map(loosely, declared):
        return False
    with_an_id = {key, name} & {f"{stem}{end}" for stem in (key, name) for end in ("id", "ids")}
    return bool(with_an_id) or SequenceMatcher(None, key, name).ratio() >= _LOOK_ALIKE


def closure(start: Iterable[str], implies: Mapping[str, Iterable[str]]) -> frozenset[str]:
    """The names given, with all that they imply, directly or not."""
    found = set(start)
    waiting = [name for name in found if name in implies]
    while waiting:
        new = set(implies.get(waiting.pop(), ())) - found
        found |= new
        waiting += new
    return frozenset(found)


def _scope(text: str) -> str:
    if not is_scope(text):
        raise ValueError(
            f"{text!r} is not one scope: a scope is ASCII with no spaces, quotes or backslashes"
        )
    return text


def _identifier(text: str) -> str:
    if not is_identifier(text):
        raise ValueError(f'"{text}" cannot be a name in Cedar; use letters, digits and _')
    return text


def _filled(text: str) -> str:
    if not text.strip():
        raise ValueError("needs a value")
    return text


def beside_the_file(path: Path, info: ValidationInfo) -> Path:
    folder: Path = (info.context or {}).get("folder", Path())
    return folder / os.path.expanduser(path)


Many = Annotated[tuple[T, ...], _OneOrMany()]
Text = Annotated[str, AfterValidator(_filled)]
Duration = Annotated[float, BeforeValidator(seconds, json_schema_input_type=float | str)]
Url = Annotated[str, AfterValidator(safe_url)]
Scope = Annotated[str, AfterValidator(_scope)]
Identifier = Annotated[str, AfterValidator(_identifier)]
Location = Annotated[Path, AfterValidator(beside_the_file)]


def source_and_name(server: str) -> tuple[str, str]:
    """Split `server.py:app` into the file or module, and the server's name in it.

    The name may be left out, and is then `mcp`. A path may hold a colon.
    """
    source, colon, name = server.rpartition(":")
    return (source, name) if colon and name.isidentifier() else (server, "mcp")
