"""The kinds of text that have several spellings, and the one spelling that policies see.

A text that two readers could take in two ways has no such spelling. It raises UnfitError.
"""

import datetime
import ipaddress
import re
import unicodedata
from collections.abc import Callable
from contextlib import suppress
from decimal import Decimal, InvalidOperation
from typing import Literal, get_args
from urllib.parse import quote, unquote, urlsplit
from uuid import UUID

import idna
from pydantic import TypeAdapter

from relayauth.core.values import UnfitError

PathKind = Literal["path", "absolute path", "relative path", "bound path"]
TimeKind = Literal["date", "time", "duration"]
Kind = Literal["number", "uuid", "email", "url", "host"] | PathKind | TimeKind

TIME_KINDS: tuple[TimeKind, ...] = get_args(TimeKind)
OF_A_FORMAT: dict[str, Kind] = {"uuid": "uuid", **{kind: kind for kind in TIME_KINDS}}
"""The kinds that an argument has by the `format` in its schema, with nothing declared."""

_LONGEST_NUMBER = 100
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]")
_ENCODED_STRUCTURE = re.compile(r"%(25)*(2e|2f|5c|00)", re.IGNORECASE)
_MAILBOX = re.compile(r"([\w#$&'*+/=?^`{|}~.-]+)@([^@\s]+)")
_NAMED_MAILBOX = re.compile(r'(?:"[\w .\'-]*"|[\w .\'-]*) *<([^<>]*)>')
_HOST = re.compile(r"[a-z0-9_-]+(\.[a-z0-9_-]+)*")
_ESCAPE = re.compile("%([0-9A-Fa-f]{2})")
_UNRESERVED = re.compile(r"[A-Za-z0-9._~-]")
DEFAULT_PORTS = {"http": 80, "https": 443, "ws": 80, "wss": 443, "ftp": 21}


def spell(kind: Kind, text: str) -> str:
    return _SPELLERS[kind](text)


def spell_or_keep(kind: Kind, text: str) -> str:
    """The text in its one spelling, or as it is if it is not of that kind.

    This is for a literal, a claim or a stored value.
    """
    try:
        return _SPELLERS[without_anchor(kind)](text)
    except UnfitError:
        return text


def without_anchor(kind: Kind) -> Kind:
    return "path" if kind in ("absolute path", "relative path") else kind


def host_of(kind: Kind, spelt: str) -> str:
    """The domain of an email address or the host of a URL, once that is in its one spelling."""
    return spelt.rpartition("@")[2] if kind == "email" else urlsplit(spelt).hostname or ""


def _number(text: str) -> str:
    """A number in its shortest form: `007`, `7.0` and `7e0` are all `7`."""
    if text.isascii() and text.isdigit() and text[0] != "0":
        return text
    try:
        number = Decimal(text)
    except InvalidOperation:
        raise UnfitError("is not a number") from None
    if not number.is_finite():
        raise UnfitError("is not a number")
    if not number:
        return "0"
    sign, digits, exponent = number.as_tuple()
    kept = "".join(map(str, digits)).rstrip("0")
    shortest = Decimal((sign, tuple(map(int, kept)), int(exponent) + len(digits) - len(kept)))
    is_short = abs(shortest.adjusted()) < _LONGEST_NUMBER + len(digits)
    return f"{shortest:f}" if is_short else str(shortest)


def _uuid(text: str) -> str:
    try:
        return str(UUID(text.lower()))
    except ValueError:
        raise UnfitError("is not a UUID") from None


def _as_pydantic_writes(type_: type, what: str) -> Callable[[str], str]:
    """A function that spells a date, a time or a duration as pydantic writes it.

    A tool gets the same value for `PT24H` and `P1D`, and for `09:00` and `09:00:00`.
    """
    adapter: TypeAdapter[object] = TypeAdapter(type_)

    def speller(text: str) -> str:
        try:
            return str(adapter.dump_python(adapter.validate_python(text), mode="json"))
        except ValueError:
            raise UnfitError(f"is not {what}") from None

    return speller


def _path(text: str) -> str:
    """The path without empty or `.` segments, and so without a final slash."""
    if _CONTROL.search(text):
        raise UnfitError("has a control character")
    if text != text.strip():
        raise UnfitError("begins or ends with a space, which some readers drop")
    compatible = unicodedata.normalize("NFKC", text)
    if "\\" in compatible or compatible.count("/") != text.count("/"):
        raise UnfitError("has a backslash or a look-alike of a slash; separate its parts with /")
    if _ENCODED_STRUCTURE.search(text):
        raise UnfitError("has a percent-encoded dot or slash, which only some readers decode")
    if any(re.fullmatch(r"\.\. *(;.*)?", segment) for segment in compatible.split("/")):
        raise UnfitError("has .., which leads elsewhere after a symbolic link; write it without")
    if text.startswith("~") or re.match(r"[A-Za-z][A-Za-z0-9+.-]+:/", text):
        raise UnfitError("begins with ~ or a URL's scheme, which only some readers expand")
    segments = unicodedata.normalize("NFC", text).split("/")
    joined = "/".join(segment for segment in segments if segment not in ("", "."))
    return f"/{joined}" if text.startswith("/") else joined or ("." if text else "")


def _absolute_path(text: str) -> str:
    if not (path := _path(text)).startswith("/"):
        raise UnfitError("is a relative path, and the policies name absolute ones; give it in full")
    return path


def _relative_path(text: str) -> str:
    if (path := _path(text)).startswith("/"):
        raise UnfitError("is an absolute path, and the policies name relative ones")
    return path


def _bound_path(text: str) -> str:
    """A bound argument as a path, or as it is if it cannot be spelt as one.

    `bind` also takes what is no plain path, such as `s3://bucket/key`. Only `..` is refused.
    """
    scheme, separator, rest = text.partition("://") if "://" in text else ("", "", text)
    try:
        return scheme + separator + _path(rest)
    except UnfitError:
        if ".." in re.split(r"[/\\]", unicodedata.normalize("NFKC", unquote(text))):
            raise
        return text


def _email(text: str) -> str:
    """The bare address in lower case. A plain display name is dropped."""
    if not text:
        return text
    text = text.strip(" ")
    named = _NAMED_MAILBOX.fullmatch(text)
    if not (address := _MAILBOX.fullmatch(named[1] if named else text)):
        raise UnfitError("is not exactly one email address; give several as a list")
    if not address[1].isascii() and unicodedata.normalize("NFKC", address[1]) != address[1]:
        raise UnfitError("has characters that a mail server may take for others")
    return f"{address[1].lower()}@{_domain(address[2])}"


def _domain(text: str) -> str:
    """A domain name in lower case and ASCII, with no final dot."""
    name = text.lower().removesuffix(".")
    if not name.isascii():
        try:
            modern, older = idna.encode(name, uts46=True), name.encode("idna")
        except UnicodeError:
            raise UnfitError("has a host name that is not valid") from None
        if modern != older:
            raise UnfitError("has a host name that IDNA 2003 and 2008 read in two ways")
        name = modern.decode().removesuffix(".")
    if not _HOST.fullmatch(name):
        raise UnfitError("has a host name that is not valid")
    if re.fullmatch(r"[0-9]+|0x[0-9a-f]*", name.rpartition(".")[2]):
        try:
            ipaddress.IPv4Address(name)
        except ValueError:
            raise UnfitError("has an IP address that is not four decimal numbers") from None
    return name


def _host(text: str) -> str:
    with suppress(ipaddress.AddressValueError):
        address = ipaddress.IPv6Address(text)
        if address.ipv4_mapped or address.scope_id:
            raise UnfitError("has an IPv6 address with a zone, or with an IPv4 one inside")
        return address.compressed
    return _domain(text)


def _url(text: str) -> str:
    """The URL as RFC 3986 normalizes it.

    Repeated slashes are merged, and the fragment, which is not sent, is dropped.
    """
    if not text:
        return text
    if _CONTROL.search(text) or "\\" in text or text != text.strip():
        raise UnfitError("has a control character, a backslash or a space at an end")
    try:
        parts = urlsplit(text)
        port = parts.port
    except ValueError:
        raise UnfitError("is not a URL") from None
    if not (parts.scheme and parts.hostname):
        raise UnfitError("is not a URL with a scheme and a host, such as https://example.com/")
    if "@" in parts.netloc:
        raise UnfitError("has a user name, which can pass for its host")
    host = _host(parts.hostname)
    authority = f"[{host}]" if ":" in host else host
    if port not in (None, DEFAULT_PORTS.get(parts.scheme)):
        authority += f":{port}"
    query = f"?{escaped(parts.query)}" if parts.query else ""
    return f"{parts.scheme}://{authority}{_url_path(escaped(parts.path))}{query}"


def _url_path(path: str) -> str:
    if _ENCODED_STRUCTURE.search(path):
        raise UnfitError("has a percent-encoded slash or dot that only some servers decode")
    segments = path.split("/")
    if any(segment.partition(";")[0] == ".." for segment in segments):
        raise UnfitError("has .. in its path; write it without")
    kept = [segment for segment in segments if segment not in ("", ".")]
    return "/".join(["", *kept, ""] if segments[-1] in ("", ".") else ["", *kept])


def escaped(text: str) -> str:
    """A part of a URL with an escape for each character that needs one, and for no other."""

    def plain_if_unreserved(escape: re.Match[str]) -> str:
        character = chr(int(escape[1], 16))
        return character if _UNRESERVED.fullmatch(character) else escape[0].upper()

    return _ESCAPE.sub(plain_if_unreserved, quote(text, safe="%/?:@!$&'()*+,;=[]"))


_SPELLERS: dict[Kind, Callable[[str], str]] = {
    "number": _number,
    "uuid": _uuid,
    "date": _as_pydantic_writes(datetime.date, "a date"),
    "time": _as_pydantic_writes(datetime.time, "a time of day"),
    "duration": _as_pydantic_writes(datetime.timedelta, "a duration"),
    "path": _path,
    "absolute path": _absolute_path,
    "relative path": _relative_path,
    "bound path": _bound_path,
    "email": _email,
    "url": _url,
    "host": _host,
}
