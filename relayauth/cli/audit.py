"""`relayauth audit`."""

import json as json_module
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from relayauth.cli.common import DEFAULT_CONFIG, Config, Json, LogFiles, print_json
from relayauth.cli.progress import ReadingProgress
from relayauth.errors import ConfigError, RelayAuthError, printable

if TYPE_CHECKING:
    from relayauth.audit.people import PersonSearch
    from relayauth.audit.reading import Event, Skipped
    from relayauth.audit.selection import EventFilter
    from relayauth.audit.summary import Summary


def audit(
    config: Config = DEFAULT_CONFIG,
    /,
    *,
    file: LogFiles = None,
    tenant: str | None = None,
    subject: str | None = None,
    client: str | None = None,
    tool: str | None = None,
    resource: str | None = None,
    policy: str | None = None,
    event: str | None = None,
    outcome: str | None = None,
    request_id: str | None = None,
    since: str | None = None,
    until: str | None = None,
    summary: bool = False,
    json: Json = False,
    csv: bool = False,
) -> int:
    """Filter or summarise the audit log, with its rotated files.

    Args:
        file: Read these logs instead of the configured one. They may be gzipped.
        tenant: Only this tenant's events.
        subject: Only those of this subject, or of the people with this name.
        client: Only this client's.
        tool: Only those of this tool.
        resource: Only calls on this record and results that gave it, as Ticket::7 or an id.
        policy: Only those that the policy with this id decided.
        event: Only this kind, such as call, result or verification.
        outcome: Only this outcome, such as allow, deny, hidden, challenge or failed.
        request_id: Only those of this request.
        since: A duration such as 15m, or an ISO 8601 time. With no offset, it is in UTC.
        until: Only those before this time, written as for --since.
        summary: Print counts instead of events.
        csv: Print CSV that is safe to open in a spreadsheet.
    """
    from relayauth.audit.people import PersonSearch
    from relayauth.audit.period import Period
    from relayauth.audit.reading import Skipped
    from relayauth.audit.records import RecordSearch
    from relayauth.audit.selection import EventFilter

    if json and csv:
        raise RelayAuthError("give --json or --csv, and not both")
    fields = {
        "tenant": tenant,
        "client": client,
        "tool": tool,
        "event": event,
        "outcome": outcome,
        "request_id": request_id,
    }
    selection = EventFilter(
        equal={field: value for field, value in fields.items() if value is not None},
        period=Period.of(since, until),
        policy=policy,
        person=None if subject is None else PersonSearch(subject, tenant),
        record=None if resource is None else RecordSearch(resource),
    )
    logs, skipped = _logs(config, file), Skipped()
    if selection.person and all(log.is_file() for log in logs):
        _look_up(selection.person, logs)
    try:
        if summary:
            _summarise(logs, selection, skipped, json=json, csv=csv)
        elif not _list(logs, selection, skipped, json=json, csv=csv):
            when = f" {selection.period}" if since or until else ""
            _note(f"no event matches{when}; --summary shows the events and outcomes that there are")
    except ConfigError:  # a file is damaged or missing, and the rest has been printed
        _print_notes(logs, selection, skipped)
        raise
    _print_notes(logs, selection, skipped)
    return 0


def _logs(config: Path, given: Sequence[Path] | None) -> list[Path]:
    from relayauth.audit.files import logs_to_read

    if not given:
        from relayauth.config.load import load_sound_settings

        return logs_to_read(load_sound_settings(config, offline=True).audit, ())
    # In `--file audit.jsonl relayauth.yaml`, the last word is the config, which is not needed.
    if len(given) > 1 and given[-1].suffix in (".yaml", ".yml"):
        given = given[:-1]
    return logs_to_read(None, given)


def _look_up(person: "PersonSearch", logs: Sequence[Path]) -> None:
    """Read the logs once to find who has the name, so that their nameless lines match too."""
    from relayauth.audit.reading import Skipped, read_headings

    # The second reading reports a file that cannot be read.
    with ReadingProgress(logs, "Looking for the person") as progress, suppress(ConfigError):
        person.look_through(read_headings(logs, Skipped(), progress=progress))


def _list(
    logs: Sequence[Path], selection: "EventFilter", skipped: "Skipped", *, json: bool, csv: bool
) -> bool:
    """Prints the events as they are read, and says whether there was any."""
    from relayauth.audit.reading import read_events

    write = _writer(selection, json=json, csv=csv)
    has_any, shares_the_terminal = False, sys.stdout.isatty()
    with ReadingProgress(logs, "Reading") as progress:
        for event in read_events(logs, skipped, wanted=selection.includes, progress=progress):
            has_any = True
            if shares_the_terminal:
                progress.clear()
            write(event)
            if shares_the_terminal:
                sys.stdout.flush()
    return has_any


def _writer(selection: "EventFilter", *, json: bool, csv: bool) -> Callable[["Event"], object]:
    from relayauth.audit.spreadsheet import Sheet
    from relayauth.audit.wording import COLUMNS, as_cells, as_line

    if csv:
        sheet = Sheet(sys.stdout.buffer, COLUMNS)
        return lambda event: sheet.add(as_cells(event))
    if json:
        return lambda event: sys.stdout.write(json_module.dumps(event) + "\n")
    return lambda event: sys.stdout.write(as_line(event, selection.record) + "\n")


def _summarise(
    logs: Sequence[Path], selection: "EventFilter", skipped: "Skipped", *, json: bool, csv: bool
) -> None:
    from relayauth.audit.reading import read_headings
    from relayauth.audit.summary import Summary

    summary = Summary()
    try:
        with ReadingProgress(logs, "Reading") as progress:
            headings = read_headings(logs, skipped, progress=progress)
            for heading in filter(selection.includes, headings):
                summary.add(heading)
    except ConfigError:
        if summary.sections()["events"]:
            _print_summary(summary, json=json, csv=csv)
        raise
    _print_summary(summary, json=json, csv=csv)


def _print_summary(summary: "Summary", *, json: bool, csv: bool) -> None:
    from relayauth.audit.people import with_name
    from relayauth.audit.spreadsheet import Sheet

    if json:
        print_json(summary.as_json())
    elif csv:
        sheet = Sheet(sys.stdout.buffer, ("section", "item", "subject_name", "count"))
        for section, counts in summary.sections().items():
            for item, count in counts.items():
                sheet.add((section, item, summary.name_in(section, item), count))
    else:
        for section, counts in summary.sections().items():
            print(section.replace("_", " ") + ("" if counts else ": none"))
            for item, count in counts.items():
                print(f"{count:>9}  {printable(with_name(item, summary.name_in(section, item)))}")


def _print_notes(logs: Sequence[Path], selection: "EventFilter", skipped: "Skipped") -> None:
    """Says on standard error what the reader needs to know, to trust the answer."""
    notes = list(skipped.notes())
    if selection.person:
        notes += selection.person.notes(was_looked_up=all(log.is_file() for log in logs))
    if (record := selection.record) and record.unsure:
        notes.append(
            f"{record.unsure} other result(s) gave rows that the log does not name, so the record "
            f"may be among those; the first is of request {record.first_unsure}"
        )
    for note in notes:
        _note(note)


def _note(text: str) -> None:
    sys.stdout.flush()
    print(printable(text), file=sys.stderr)
