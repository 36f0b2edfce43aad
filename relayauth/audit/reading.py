"""Reading an audit log back."""

import json
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any

from relayauth.audit.files import READ_ERRORS, text_of, why_unreadable
from relayauth.audit.parts import PART, WholeValues
from relayauth.config.text import shown
from relayauth.errors import ConfigError, Finding

Event = dict[str, Any]


def read_events(paths: Iterable[Path], skipped: list[int]) -> Iterator[Event]:
    """The events of the logs, with the values that were cut from their lines put back.

    Other lines, as in a captured standard error, are noted in `skipped`.
    """
    whole_values = WholeValues()
    for path in paths:
        for event in _events_in(path, skipped):
            if event["event"] == PART:
                whole_values.add(event)
            else:
                whole_values.restore(event)
                yield event


def _events_in(path: Path, skipped: list[int]) -> Iterator[Event]:
    number = 0
    try:
        with path.open("rb") as file, text_of(file) as lines:
            for number, line in enumerate(lines, 1):
                if event := event_in(line.lstrip("\ufeff")):
                    yield event
                elif line.strip():
                    skipped.append(number)
    except READ_ERRORS as error:
        raise ConfigError([Finding(shown(path), 0, why_unreadable(error, number))]) from None


def event_in(line: str) -> Event | None:
    """An indented line is part of a traceback, whatever it holds."""
    with suppress(ValueError, TypeError, KeyError, RecursionError):
        event: Event = json.loads(line) if line.startswith("{") else {}
        is_ours = "v" in event and isinstance(event["event"], str)
        if is_ours and datetime.fromisoformat(event["time"]).tzinfo:
            return event
    return None


def select(
    events: Iterable[Event], wanted: Mapping[str, str], since: datetime | None
) -> Iterator[Event]:
    for event in events:
        if all(_matches(event, key, value) for key, value in wanted.items()) and (
            since is None or datetime.fromisoformat(event["time"]) >= since
        ):
            yield event


def _matches(event: Event, key: str, value: str) -> bool:
    in_full = key == "subject" and f"{event.get('tenant')}/{event.get('subject')}" == value
    return in_full or event.get(key) == value


def summarise(events: Iterable[Event]) -> dict[str, Any]:
    """Counts by event and outcome, the most denied tools and callers, and rows filtered."""
    outcomes: Counter[str] = Counter()
    tools: Counter[str] = Counter()
    callers: Counter[str] = Counter()
    kept = dropped = 0
    for event in events:
        outcomes[f"{event['event']} {event.get('outcome')}"] += 1
        kept += int(event.get("rows_kept") or 0)
        dropped += int(event.get("rows_dropped") or 0)
        if event["event"] == "call" and event.get("outcome") != "allow":
            tools[str(event.get("tool"))] += 1
            callers[f"{event.get('tenant')}/{event.get('subject')}"] += 1
    return {
        "events": dict(sorted(outcomes.items())),
        "refused_tools": dict(tools.most_common(10)),
        "refused_callers": dict(callers.most_common(10)),
        "rows": {"kept": kept, "dropped": dropped},
    }
