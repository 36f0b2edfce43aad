"""Reading an audit log back, as a stream."""

import json
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from datetime import MAXYEAR, MINYEAR, datetime
from operator import itemgetter
from pathlib import Path
from typing import Any

import msgspec

from relayauth.audit.files import READ_ERRORS, text_of, why_unreadable
from relayauth.audit.heading import FIELDS, Heading, heading_of
from relayauth.audit.parts import PART, WholeValues
from relayauth.config.text import shown
from relayauth.errors import ConfigError, Finding

Event = dict[str, Any]
Progress = Callable[[Path, int], None]
"""Is told now and then which file is being read, and how many of its bytes have been."""

_LINES_BETWEEN_REPORTS = 20_000
_decode_heading = msgspec.json.Decoder(Heading).decode
_decode_event = msgspec.json.Decoder(Event).decode


class Skipped:
    """Counts the lines that are not audit events. Unlike a list, it does not grow with them."""

    def __init__(self) -> None:
        self._counts: dict[Path, int] = {}
        self._first: dict[Path, int] = {}

    def add(self, path: Path, number: int) -> None:
        self._counts[path] = self._counts.get(path, 0) + 1
        self._first.setdefault(path, number)

    def __len__(self) -> int:
        return sum(self._counts.values())

    def notes(self) -> Iterator[str]:
        for path, count in self._counts.items():
            first = self._first[path]
            yield f"{shown(path)}: {count} line(s) are not audit events, first line {first}"


def read_events(
    paths: Iterable[Path],
    skipped: Skipped | list[int],
    *,
    wanted: Callable[[Heading], bool] | None = None,
    progress: Progress | None = None,
) -> Iterator[Event]:
    """Yield the events of the logs, with the values that were cut from their lines put back.

    Other lines, as in a captured standard error, are noted in `skipped`. A line whose heading is
    not `wanted` is read no further. If a file cannot be read to its end, the other files are still
    read, and then ConfigError is raised.
    """
    whole_values = WholeValues()
    for heading, line, path, number in _lines(paths, skipped, whole_values, progress):
        if wanted and not wanted(heading):
            continue
        try:
            event = _parsed(line) if isinstance(line, str) else line
            _check_time(event["time"])
        except (ValueError, RecursionError):  # in a field that the heading passed over
            _skip(skipped, path, number)
            continue
        whole_values.restore(event)
        yield event


def read_headings(
    paths: Iterable[Path], skipped: Skipped | list[int], *, progress: Progress | None = None
) -> Iterator[Heading]:
    """Yield only the heading of each event, which is faster than `read_events`."""
    return map(itemgetter(0), _lines(paths, skipped, WholeValues(), progress))


def _lines(
    paths: Iterable[Path],
    skipped: Skipped | list[int],
    whole_values: WholeValues,
    progress: Progress | None,
) -> Iterator[tuple[Heading, str | Event, Path, int]]:
    """Yield each event's heading, line, file and line number.

    The line is text, or the whole event if it had to be parsed already.
    """
    faults = []
    for path in paths:
        number = 0
        try:
            with path.open("rb") as file, text_of(file) as lines:
                for number, line in enumerate(lines, 1):
                    if progress and not number % _LINES_BETWEEN_REPORTS:
                        progress(path, file.tell() if file.seekable() else 0)
                    if heading := _plain_heading(line):
                        yield heading, line, path, number
                    elif (event := event_in(line.lstrip("\ufeff"))) is None:
                        if line.strip():
                            _skip(skipped, path, number)
                    elif event["event"] == PART:
                        whole_values.add(event)
                    else:
                        whole_values.restore(event)
                        yield heading_of(event), event, path, number
        except READ_ERRORS as error:
            faults.append(Finding(shown(path), 0, why_unreadable(error, number)))
    if faults:
        raise ConfigError(faults)


def _plain_heading(line: str) -> Heading | None:
    """Decode the heading of an ordinary line, without parsing the rest.

    Returns None for a line that is malformed, is a part, or has a field of its heading cut short.
    """
    try:
        heading = _decode_heading(line)
    except (ValueError, RecursionError):
        return None
    is_whole = heading.cut is None or FIELDS.isdisjoint(heading.cut)
    return heading if is_whole and line[0] == "{" and heading.event != PART else None


def _check_time(text: str) -> None:
    """Raises ValueError unless the time can be read again, and given in any time zone."""
    if not MINYEAR < datetime.fromisoformat(text).year < MAXYEAR:
        raise ValueError("the time is at an end of the calendar")


def _skip(skipped: Skipped | list[int], path: Path, number: int) -> None:
    if isinstance(skipped, Skipped):
        skipped.add(path, number)
    else:
        skipped.append(number)


def _parsed(line: str) -> Event:
    try:
        return _decode_event(line)
    except ValueError:  # msgspec refuses a few things that a line may have, as half a surrogate
        return dict(json.loads(line))


def passes_for_an_event(line: str) -> bool:
    """Whether a reader would count the line, by its heading alone or as a whole."""
    return _plain_heading(line) is not None or event_in(line) is not None


def event_in(line: str) -> Event | None:
    """Return the audit event that a line holds, or None if it holds none.

    An indented line is part of a traceback, whatever it holds.
    """
    with suppress(ValueError, TypeError, KeyError, RecursionError):
        event = _parsed(line) if line.startswith("{") else {}
        is_ours = "v" in event and isinstance(event["event"], str)
        if is_ours and datetime.fromisoformat(event["time"]).tzinfo:
            return event
    return None
