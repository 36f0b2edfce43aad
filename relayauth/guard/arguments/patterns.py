"""Matches a schema's `pattern` as ECMAScript and as Python read it, within a time limit.

We cannot tell which of the two the tool's own validator uses, so text that either accepts is
accepted. The engines made for ECMAScript cannot be stopped in time, so its syntax is translated for
the `regex` package.
"""

import re
import time
from contextlib import suppress

import regex

from relayauth.cache import memoized

_SECONDS = 0.02
_SECONDS_A_CHARACTER = 2.5e-7
_SECONDS_A_MATCH = 2e-5
_LONGEST = 20_000

_WORD = "[A-Za-z0-9_]"
_SETS = {"d": "0-9", "w": "A-Za-z0-9_", "s": r"\t-\r\p{Zs}\u2028\u2029\ufeff"}
_OUTSIDE_A_SET = {
    ".": r"[^\n\r\u2028\u2029]",
    "$": r"\Z",
    "[]": "(?!)",
    "[^]": "(?s:.)",
    r"\b": f"(?:(?<={_WORD})(?!{_WORD})|(?<!{_WORD})(?={_WORD}))",
    r"\B": f"(?:(?<={_WORD})(?={_WORD})|(?<!{_WORD})(?!{_WORD}))",
}
_ESCAPE = r"\\(?:u\{\w+\}|u[dD][89abAB]\w\w\\u\w{4}|k<\w+>|[1-9]\d*|c[A-Za-z]|[pP]\{[^}]*\}|.)"
_BACK_REFERENCE = re.compile(r"\\(?:([1-9]\d*)|k<(\w+)>)")
_CLASS = re.compile(r"\\[dDwWsSpP]")
_PART = re.compile(rf"{_ESCAPE}|\[(?:\\.|[^\]\\])*\]|.", re.S)
_PART_OR_COUNT = re.compile(rf"\{{[0-9]+|{_PART.pattern}", re.S)
_PART_OF_A_SET = re.compile(rf"{_ESCAPE}|.", re.S)


class TooSlowError(Exception):
    """Matching a pattern ran out of time or memory. The error's text is the pattern."""


class Matcher:
    """Matches the patterns of one call's arguments, which share one allowance of time.

    The allowance grows with the amount of text to match.
    """

    def __init__(self) -> None:
        self._left = _SECONDS
        self.as_python = False
        self.has_been_used = False

    def search(self, pattern: str, text: str) -> bool:
        """Say whether a pattern is found in the text, read in the dialect that `as_python` picks.

        If only the other dialect can read the pattern, that one is used. If neither can, the answer
        is True and the check is left to the tool.
        """
        if not (readings := _readings(pattern)):
            return True
        self.has_been_used = True
        self._left += _SECONDS_A_MATCH + len(text) * _SECONDS_A_CHARACTER
        began, reading = time.thread_time(), readings[-1 if self.as_python else 0]
        try:
            limit = max(self._left, 1e-6)
            return reading.search(text, timeout=limit, concurrent=len(text) > 1000) is not None
        except (TimeoutError, MemoryError):
            raise TooSlowError(pattern) from None
        finally:
            self._left -= time.thread_time() - began


@memoized("schema_patterns", 4096)
def _readings(pattern: str) -> "tuple[regex.Pattern[str], ...]":
    # Comments and, in verbose mode, spaces can stand between a count and what it repeats.
    spellings = [pattern, re.sub(r"\(\?#[^)]*\)", "", pattern)]
    if re.search(r"(?<!\\)\(\?\w*x[\w-]*[:)]", pattern):
        spellings.append(re.sub(r"\s|#.*", "", spellings[1]))
    if max(map(_written_out, spellings)) > _LONGEST:
        return ()
    found = []
    with suppress(regex.error, ValueError, OverflowError, RecursionError):
        found.append(regex.compile("".join(map(_translated, _PART.findall(pattern))), regex.V1))
    with suppress(regex.error, ValueError, OverflowError, RecursionError):
        found.append(regex.compile(pattern, regex.V0))
    return tuple(found)


def _written_out(pattern: str) -> int:
    """Return a pattern's length once `regex` has made a copy for each required repetition."""
    sizes, last = [0], 0
    for part in _PART_OR_COUNT.findall(pattern):
        if part == "(":
            sizes.append(0)
            continue
        if part == ")" and sizes[1:]:
            last = sizes.pop()
        elif part[0] == "{" and part[1:]:
            last *= int(part[1:].lstrip("0")[:9] or 1)
        else:
            last = 1
        sizes[-1] += last
    return sum(sizes)


def _translated(part: str) -> str:
    if group := _BACK_REFERENCE.fullmatch(part):  # it is empty if its group did not take part
        return rf"(?({group[1] or group[2]})\g<{group[1] or group[2]}>)"
    if part in _OUTSIDE_A_SET or not (part[0] == "[" and part[1:]):
        return _OUTSIDE_A_SET.get(part) or _unescaped(part)
    start = "[^" if part[1] == "^" else "["
    members = _PART_OF_A_SET.findall(part[len(start) : -1])
    # In `regex`, some of these would nest a set, or combine two.
    plain = [f"\\{member}" if member in "[&|~-" else _unescaped(member) for member in members]
    at = 1
    while at < len(members) - 1:
        is_a_class = any(_CLASS.match(member) for member in (members[at - 1], members[at + 1]))
        if members[at] == "-" and not is_a_class:
            plain[at], at = "-", at + 2
        at += 1
    return f"{start}{''.join(plain)}]"


def _unescaped(part: str) -> str:
    kind, rest = part[1:2], part[2:]
    if kind.lower() in _SETS:
        return f"[{'^' if kind.isupper() else ''}{_SETS[kind.lower()]}]"
    if kind == "u" and rest.startswith("{"):
        return f"\\U{int(rest[1:-1], 16):08x}"
    if kind == "u" and rest:  # a surrogate pair
        return bytes.fromhex(rest.replace("\\u", "")).decode("utf-16-be")
    return f"\\x{ord(rest) % 32:02x}" if kind == "c" and rest else part
