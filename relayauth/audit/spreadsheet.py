"""CSV whose cells a spreadsheet shows as the text that they are."""

import codecs
import csv
import re
from collections.abc import Iterable
from typing import BinaryIO

from relayauth.errors import printable

_LONGEST_CELL = 32_000
"""Excel holds 32,767 characters in a cell, and spills the rest into a row of its own."""
# Where the list separator is a semicolon, Excel begins a cell after each one, even within quotes.
_FORMULA = re.compile(r'(?:^|(?<=;))(?=[ "]*[-=+@\uff0d\uff1d\uff0b\uff20])')
_ALTERED_NUMBER = re.compile(r"0[0-9]+|[0-9]{12,}|[0-9]+[eE][0-9]+")
"""An id that a spreadsheet would round, or strip of its zeros."""


class Sheet:
    """Writes rows as CSV for a spreadsheet.

    The file is UTF-8 with a byte order mark, without which Excel assumes a local code page.
    """

    def __init__(self, output: BinaryIO, columns: Iterable[str]) -> None:
        self._writer = csv.writer(codecs.getwriter("utf-8-sig")(output))
        self._writer.writerow(columns)

    def add(self, values: Iterable[object]) -> None:
        self._writer.writerow(map(_cell, values))


def _cell(value: object) -> str:
    """Return the text of a CSV cell that a spreadsheet will show unchanged.

    An apostrophe goes before a formula such as `=1+1`, and before an id such as `007` that would be
    read as a number. Control characters are escaped, and a very long text is cut short.
    """
    if value is None:
        return ""
    text = printable(value)[: _LONGEST_CELL + 1]
    text = f"'{text}" if _ALTERED_NUMBER.fullmatch(text) else _FORMULA.sub("'", text)
    if len(text) > _LONGEST_CELL:
        return f"{text[:_LONGEST_CELL]}... (cut short; --json has all of it)"
    return text
