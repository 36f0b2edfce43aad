"""Reads a CSV file as spreadsheets save it. Each cell gets the type that is declared for it."""

import csv
import io
import json
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from relayauth.config.document import Document
from relayauth.config.fields import loosely
from relayauth.errors import ConfigError, Finding, did_you_mean
from relayauth.policy.cedar.shapes import Record, Scalar, SetOf, Shape
from relayauth.sources.rows import Unreadable

_DELIMITERS = ",;\t|"
_MOST_TITLE_ROWS = 20
_TRUTHS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
_SPREADSHEET_ERROR = re.compile(r"#(N/A|REF!|VALUE!|NAME\?|DIV/0!|NUM!|NULL!|#{2,})")
_ROUNDED = re.compile(r"[0-9][.,][0-9]+E\+[0-9]+")
_GROUPED = {
    ".": re.compile(r"-?[0-9]{1,3}((,[0-9]{3}){2,}|(,[0-9]{3})+\.[0-9]+)"),
    ",": re.compile(r"-?[0-9]{1,3}((\.[0-9]{3}){2,}|(\.[0-9]{3})+,[0-9]+)"),
}

Line = tuple[int, list[str]]


def read_csv(
    document: Document, text: str, id_field: str, shape: Record, *, is_whole: bool
) -> None:
    """Parse CSV text, and put its rows and their line numbers into the document.

    With `is_whole`, the shape has all of a row's fields. Otherwise every column is a field. Raises
    ConfigError if the text is not a table with a usable header.
    """
    delimiter, (start, header), lines = _table(document, text, id_field)
    by_name = {_plainly(name): name for name in shape.fields}
    names = [by_name.get(_plainly(cell), cell) for cell in header]
    if repeated := next((n for n in names if n and names.count(n) > 1), None):
        raise ConfigError([Finding(document.file, start, f'two columns are named "{repeated}"')])
    lacking = {
        name: Unreadable(f"the file has no such column{did_you_mean(name, header)}")
        for name in (shape.fields.keys() - names if is_whole else ())
    }
    document.data = []
    widths = [len(cells) for _, cells in lines if any(cells)]
    # Some programs end every row with a delimiter, but not the header.
    width = max(len(names), min(widths) if widths[1:] else 0)
    for line, cells in lines:
        if not any(cells) or cells == header:
            continue
        row: dict[str, Any] = dict(lacking)
        is_shifted = len(cells) > width or any(cells[len(names) :])
        for index, name in ((index, name) for index, name in enumerate(names) if name):
            if name == id_field and index < len(cells):
                row[name] = _id(document, line, cells[index])
            elif is_shifted or index >= len(cells):
                row[name] = Unreadable(
                    f"the row has {len(cells)} cells, and the header {len(names)}"
                )
            else:
                is_optional = name in shape.optional or not is_whole
                row[name] = _cell(cells[index], shape.fields.get(name), delimiter, is_optional)
        document.lines[len(document.data),] = line
        document.data.append(row)


def _table(document: Document, text: str, id_field: str) -> tuple[str, Line, list[Line]]:
    """Find the delimiter, the header and the lines below the header.

    The header is the first row that names the id's column.
    """
    found: list[tuple[int, str, list[Line], int]] = []
    fault = Finding(document.file, 1, f'no row names a column "{id_field}", as the header must')
    for delimiter in _DELIMITERS:
        lines: list[Line] = []
        try:
            lines.extend(_lines(text, delimiter))
            is_sound = True
        except csv.Error as error:
            is_sound, why = False, f"not valid CSV: {error}"
        headers = (
            index
            for index, (_, cells) in enumerate(lines[:_MOST_TITLE_ROWS])
            if _plainly(id_field) in map(_plainly, cells)
        )
        if (index := next(headers, None)) is not None and is_sound:
            found.append((len(lines[index][1]), delimiter, lines, index))
        elif index is not None:
            fault = Finding(document.file, lines[-1][0] + 1, why)
    if not found:
        raise ConfigError([fault])
    _, delimiter, lines, index = max(found, key=lambda candidate: candidate[0])
    return delimiter, lines[index], lines[index + 1 :]


def _lines(text: str, delimiter: str) -> Iterator[Line]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    line = 1
    for cells in reader:
        # A spreadsheet keeps the zeros of 007 if it is written as ="007".
        yield line, [re.sub(r'^="(.*)"$', r"\1", cell.strip()) for cell in cells]
        line = reader.line_num + 1


def _plainly(name: str) -> str:
    return loosely("".join(name.split()))


def _id(document: Document, line: int, cell: str) -> str | None:
    if _ROUNDED.fullmatch(cell) or _SPREADSHEET_ERROR.fullmatch(cell):
        text = f'a spreadsheet has turned an id into "{cell}"; save that column as text'
        document.findings.append(Finding(document.file, line, text))
    return cell or None


def _cell(cell: str, shape: Shape | None, delimiter: str, is_optional: bool) -> Any:
    if _SPREADSHEET_ERROR.fullmatch(cell) or (
        _ROUNDED.fullmatch(cell) and shape != Scalar("decimal")
    ):
        return Unreadable("a spreadsheet has put an error or a rounded number in its place")
    if not cell and (
        is_optional or (shape not in (Scalar("String"),) and not isinstance(shape, SetOf))
    ):
        return None
    if isinstance(shape, SetOf | None) and cell[:1] in ("[", "{"):
        with suppress(ValueError, RecursionError):
            return json.loads(cell)
        return Unreadable("it begins as JSON does, and is not JSON") if shape else cell
    match shape:
        case SetOf(item):
            items = filter(None, map(str.strip, re.split(r"[,;|\n]", cell)))
            return [_cell(text, item, delimiter, is_optional) for text in items]
        case Scalar("Bool"):
            return _TRUTHS.get(cell.lower(), cell)
        case Scalar("Long" | "decimal" as name):
            return _number(cell, delimiter, is_whole=name == "Long")
        case None if cell.lower() in ("true", "false"):
            return cell.lower() == "true"
    return cell


def _number(cell: str, delimiter: str, *, is_whole: bool) -> Any:
    """Read a cell as a number, whichever separators of thousands and fractions it has.

    A file whose cells are separated by semicolons may have a decimal comma. The result is an int if
    `is_whole` and the cell fits, Unreadable if its separator is ambiguous, and otherwise text.
    """
    text = re.sub(r"(?<=[0-9])[ \u00a0\u202f'\u2019](?=[0-9]{3})", "", cell.replace("\u2212", "-"))
    for point, grouped in _GROUPED.items():
        if grouped.fullmatch(text):
            text = re.sub(rf"[^-0-9{point}]", "", text).replace(",", ".")
            break
    else:
        doubtful = "[,.]" if delimiter == ";" or is_whole else ","
        if re.fullmatch(rf"-?[1-9][0-9]{{0,2}}{doubtful}[0-9]{{3}}", text):
            return Unreadable("its separator may mark thousands or a fraction; write it without")
        text = text.replace(",", ".")
    if is_whole and (whole := re.fullmatch(r"([-+]?[0-9]{1,30})(\.0*)?", text)):
        return int(whole[1])
    return text
