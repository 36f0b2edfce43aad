"""`explain --subject --at`: the requests of one person that were refused in one minute."""

from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from pathlib import Path

from relayauth.audit.heading import Heading
from relayauth.audit.people import PersonSearch
from relayauth.audit.period import Period
from relayauth.audit.reading import Event, Skipped, read_events, read_headings
from relayauth.policy.plans.words import counted, listed
from relayauth.review.explain.recorded_request import FINE_OUTCOMES, of_requests
from relayauth.review.explain.report import Report
from relayauth.review.project import Project

_MOST_TOLD = 5


class _RequestsOfAMinute:
    """Collects one person's requests in a minute, and their nearest refusal outside it."""

    def __init__(self, minute: Period) -> None:
        assert minute.since  # a minute has both ends
        self.start = minute.since
        self._minute = minute
        self.asked_for: dict[str, str | None] = {}
        """The id of each request in the minute, with its tool if it is a call."""
        self.refused: dict[str, datetime] = {}
        """The ids of those that were refused or failed, each with the time of that."""
        self.nearest_refusal: Heading | None = None

    def add(self, line: Heading) -> None:
        """Take in one of the person's lines. A call of this minute may fail in a later one."""
        if (id_ := line.request_id) is None:
            return
        if self._minute.includes(line.time):
            called = line.tool if line.event in ("call", "decision") else None
            self.asked_for[id_] = self.asked_for.get(id_) or called
        is_their_own_no = line.event == "approval" and line.outcome == "denied"
        if line.outcome in FINE_OUTCOMES or is_their_own_no:
            return
        nearest = self.nearest_refusal
        if id_ in self.asked_for:
            self.refused.setdefault(id_, line.time)
        elif nearest is None or abs(line.time - self.start) < abs(nearest.time - self.start):
            self.nearest_refusal = line


def of_a_minute(
    project: Project, logs: Sequence[Path], person: PersonSearch, minute: Period
) -> Report:
    """Explain the person's refused and failed requests, or say what they had instead."""
    found = _RequestsOfAMinute(minute)
    for line in filter(person.meets, read_headings(logs, Skipped())):
        found.add(line)
    refused = sorted(found.refused, key=found.refused.__getitem__)
    told = of_requests(project, _events_of(refused[:_MOST_TOLD], logs, person))

    requests = counted(len(found.asked_for), "request") if found.asked_for else "no request"
    had = f"{person.text} had {requests} in the minute from {found.start:%Y-%m-%d %H:%M} UTC"
    if refused:
        lines = [f"{had}; {len(refused):,} refused or failed", "", *told.lines]
    else:
        lines = list(_without_a_refusal(had, found))
    if others := refused[_MOST_TOLD:]:
        more = f"and {len(others):,} more, which --request-id tells: {listed(others, 'and')}"
        lines += ["", more]
    nearest = found.nearest_refusal
    data = {
        "requests": list(found.asked_for),
        "refused_requests": refused,
        "nearest_refusal": nearest.request_id if nearest else None,
    }
    return Report(lines, told.data | data, refused=bool(refused))


def _events_of(ids: Sequence[str], logs: Sequence[Path], person: PersonSearch) -> list[list[Event]]:
    """Return the events of each request. An AuthZEN batch's lines on other people are left out."""
    requests: dict[str, list[Event]] = {id_: [] for id_ in ids}

    def is_wanted(line: Heading) -> bool:
        return line.request_id in requests and (line.subject is None or person.meets(line))

    for event in read_events(logs if ids else (), Skipped(), wanted=is_wanted):
        requests[event["request_id"]].append(event)
    return [events for events in requests.values() if events]


def _without_a_refusal(had: str, found: _RequestsOfAMinute) -> Iterator[str]:
    """Yield the lines that say what was allowed in the minute, and where the nearest refusal is."""
    yield f"{had}; none was refused or failed" if found.asked_for else had
    if tools := Counter(filter(None, found.asked_for.values())):
        calls = (f"{counted(count, 'call')} of {tool}" for tool, count in tools.most_common())
        yield f"allowed: {listed(calls, 'and')}"
    if (nearest := found.nearest_refusal) is None:
        yield "the log has no refusal or failure of theirs at any other time"
        return
    when = f"{nearest.time.astimezone(UTC):%Y-%m-%d %H:%M:%S} UTC"
    what = " ".join(filter(None, (nearest.event, nearest.outcome, nearest.tool)))
    yield f"their nearest refusal or failure is at {when} ({what})"
    yield f"to have it told, give --request-id {nearest.request_id}"
