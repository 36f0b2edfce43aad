"""Cedar's values in Python, and outside data turned into them.

Booleans, longs and strings are Python's own, a set is a frozenset and a record a FrozenMap.
"""

import decimal
import re
import socket
from collections.abc import Callable, Set
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import Any, NamedTuple

from cedarpy.pst import FrozenMap

from relayauth.config.fields import is_unicode

Value = Any

LONG_MIN, LONG_MAX = -(2**63), 2**63 - 1
LONG_AS_ID = re.compile(r"0|-?[1-9][0-9]{0,18}")
DAY = 86_400_000

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MILLISECOND = timedelta(milliseconds=1)
_FOUR_CENTURIES = 146_097 * DAY  # after which the calendar repeats
_LONGEST_OFFSET = DAY - 60_000
_FIRST_MS, _LAST_MS = -62_167_219_200_000, 253_402_300_799_999  # of the years 0000 to 9999
# Our own, since the thread's belongs to the server and may round or trap differently.
_DECIMALS = decimal.Context(prec=40, Emin=-999, Emax=999, traps=[decimal.InvalidOperation])
_PREFIX = re.compile(r"0|[1-9][0-9]{0,2}")
_DURATION = re.compile(r"(-?)(?:(\d+)d)?(?:(\d+)h)?(?:(\d+)m(?!s))?(?:(\d+)s)?(?:(\d+)ms)?")


class UnfitError(ValueError):
    """A value that Cedar cannot hold as the declared type. The message never has the value."""


class BeyondCedarError(UnfitError):
    """A value has the right type, but Cedar cannot hold it, as with a time that has no zone.

    Only a test of that value is unknown.
    """


class Entity(NamedTuple):
    """A reference to a Cedar entity, such as `User::"acme/alice"`."""

    type: str
    id: str

    def __str__(self) -> str:
        return f"{self.type}::{quote(self.id)}"


@dataclass(frozen=True, slots=True, order=True)
class Decimal:
    """Cedar's `decimal`: a number with four decimal places."""

    units: int
    """The number in ten-thousandths."""

    def __str__(self) -> str:
        whole, fraction = divmod(abs(self.units), 10_000)
        return f"{'-' if self.units < 0 else ''}{whole}.{f'{fraction:04}'.rstrip('0') or '0'}"


@dataclass(frozen=True, slots=True, order=True)
class Datetime:
    """Cedar's `datetime`, in milliseconds since the epoch."""

    ms: int

    def __str__(self) -> str:
        """Cedar reads four-digit years only, so a moment just outside them needs an offset."""
        ms, zone = self.ms, "Z"
        if ms > _LAST_MS:
            ms, zone = ms - _LONGEST_OFFSET, "-2359"
        elif ms < _FIRST_MS:
            ms, zone = ms + _LONGEST_OFFSET, "+2359"
        cycles, ms = divmod(ms, _FOUR_CENTURIES)
        moment = _EPOCH + ms * _MILLISECOND
        return f"{moment.year + 400 * cycles:04}-{moment:%m-%dT%H:%M:%S}.{ms % 1000:03}{zone}"


@dataclass(frozen=True, slots=True, order=True)
class Duration:
    """Cedar's `duration`, in milliseconds."""

    ms: int

    def __str__(self) -> str:
        return f"{self.ms}ms"


@dataclass(frozen=True, slots=True)
class Ip:
    """Cedar's `ipaddr`: an IP address or a range of them."""

    bits: int
    """The length of the address: 32 for IPv4, and 128 for IPv6."""
    address: int
    prefix: int

    def within(self, other: "Ip") -> bool:
        shift = other.bits - other.prefix
        same_family = self.bits == other.bits and self.prefix >= other.prefix
        return same_family and self.address >> shift == other.address >> shift

    def __str__(self) -> str:
        packed = self.address.to_bytes(self.bits // 8)
        text = ".".join(map(str, packed)) if self.bits == 32 else packed.hex(":", 2)
        return text if self.prefix == self.bits else f"{text}/{self.prefix}"


EXTENSIONS = {Decimal: "decimal", Datetime: "datetime", Duration: "duration", Ip: "ip"}


def quote(text: str) -> str:
    """The text as a Cedar string literal."""
    escaped = text.replace("\\", "\\\\").replace('"', '\\"')
    if escaped.isprintable():
        return f'"{escaped}"'
    return '"' + "".join(c if c.isprintable() else f"\\u{{{ord(c):x}}}" for c in escaped) + '"'


def to_json(value: Value) -> Any:
    """The value in Cedar's JSON. Only an Entity becomes a reference; no data can."""
    if isinstance(value, (str, int)):
        return value
    if isinstance(value, Entity):
        return {"__entity": {"type": value.type, "id": value.id}}
    if isinstance(value, FrozenMap):
        return {key: to_json(item) for key, item in value.items()}
    if isinstance(value, (frozenset, Set)):
        return [to_json(item) for item in value]
    return {"__extn": {"fn": EXTENSIONS[type(value)], "arg": str(value)}}


def to_string(value: object) -> str:
    if type(value) is not str:
        raise UnfitError("is not a string")
    if not (value.isascii() or is_unicode(value)):
        raise UnfitError("is not valid Unicode")
    return value


def to_id(value: object) -> str:
    return str(value) if type(value) is int else to_string(value)


def to_long(value: object) -> int:
    if type(value) is float and value.is_integer():
        value = int(value)
    if type(value) is not int:
        raise UnfitError("is not a whole number")
    if not LONG_MIN <= value <= LONG_MAX:
        raise BeyondCedarError("is outside the 64 bits of Cedar's Long")
    return value


def to_bool(value: object) -> bool:
    if type(value) is not bool:
        raise UnfitError("is not true or false")
    return value


def to_decimal(value: object) -> Decimal:
    """A number, or its text, as a decimal.

    It is never rounded: 100.00001 must not pass a limit of 100.
    """
    try:
        number = decimal.Decimal(str(value) if type(value) in (int, float, str) else "", _DECIMALS)
    except (ArithmeticError, ValueError):
        raise UnfitError("is not a number") from None
    if not number.is_finite() or number.adjusted() > 15:
        raise BeyondCedarError("is outside the range of Cedar's decimal")
    rounded = number.quantize(decimal.Decimal("0.0001"), context=_DECIMALS)
    if rounded != number:
        raise BeyondCedarError("has more than the four decimal places that Cedar holds")
    if not LONG_MIN <= (units := int(rounded.scaleb(4, _DECIMALS))) <= LONG_MAX:
        raise BeyondCedarError("is outside the range of Cedar's decimal")
    return Decimal(units)


def to_ip(value: object) -> Ip:
    address, slash, prefix = to_string(value).partition("/")
    bits = 128 if ":" in address else 32
    try:
        packed = socket.inet_pton(socket.AF_INET6 if bits == 128 else socket.AF_INET, address)
    except (OSError, ValueError):
        raise UnfitError("is not an IP address or range") from None
    if bits == 128 and "." in address:
        raise BeyondCedarError("is an IPv4 address inside an IPv6 one, which Cedar refuses")
    if slash and not (_PREFIX.fullmatch(prefix) and int(prefix) <= bits):
        raise UnfitError("has a bad prefix length")
    return Ip(bits, int.from_bytes(packed), int(prefix) if slash else bits)


def to_datetime(value: object) -> Datetime:
    """An ISO 8601 text as a datetime, cut to milliseconds. A date alone is midnight in UTC."""
    text, shift = to_string(value), 0
    if text.startswith("0000"):  # a year that Cedar has and Python lacks
        text, shift = f"0400{text[4:]}", _FOUR_CENTURIES
    try:
        moment = datetime.fromisoformat(f"{text}T00:00Z" if len(text) == 10 else text)
        if moment.tzinfo:
            ms = (moment - _EPOCH) // _MILLISECOND - shift
    except (ValueError, OverflowError):
        raise UnfitError("is not an ISO 8601 date and time") from None
    if not moment.tzinfo:
        raise BeyondCedarError("has no time zone")
    if not _FIRST_MS - _LONGEST_OFFSET <= ms <= _LAST_MS + _LONGEST_OFFSET:
        raise BeyondCedarError("is outside the range of Cedar's datetime")
    return Datetime(ms)


def to_duration(value: object) -> Duration:
    match = _DURATION.fullmatch(to_string(value))
    if not match or not any(match.groups()[1:]):
        raise UnfitError("is not a duration")
    sizes = (DAY, 3_600_000, 60_000, 1000, 1)
    total = sum(int(n or 0) * size for n, size in zip(match.groups()[1:], sizes, strict=True))
    return Duration(to_long(-total if match[1] else total))


CONVERTERS: dict[str, Callable[[object], Value]] = {
    "String": to_string,
    "Long": to_long,
    "Bool": to_bool,
    "decimal": to_decimal,
    "ipaddr": to_ip,
    "datetime": to_datetime,
}


def converter(name: str, *, many: bool = False) -> Callable[[object], Value]:
    """A function from JSON to the scalar or entity type of that name; with `many`, to a set."""
    convert = CONVERTERS.get(name) or partial(_to_entity, name)
    return partial(_to_set, convert) if many else convert


def _to_entity(type_: str, value: object) -> Entity:
    return Entity(type_, to_id(value))


def _to_set(convert: Callable[[object], Value], value: object) -> Value:
    if not isinstance(value, list | tuple):
        raise UnfitError("is not a list")
    return frozenset(map(convert, value))
