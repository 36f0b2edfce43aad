"""How much of a period the log covers."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any

from relayauth.audit.period import Period
from relayauth.review.access.people import in_utc

_HOUR = 3600
_LONGEST_GAPS = 3


@dataclass(slots=True)
class Coverage:
    period: Period
    version: str
    lines: int = 0
    first: datetime | None = None
    last: datetime | None = None
    hours: set[int] = field(default_factory=set)
    """The hours since 1970 that have a line."""
    unreadable: int = 0
    decided: int = 0
    undecided: Counter[str] = field(default_factory=Counter)
    other_versions: Counter[str] = field(default_factory=Counter)

    def note(self, time: datetime, version: object) -> None:
        self.lines += 1
        self.first, self.last = min(self.first or time, time), max(self.last or time, time)
        self.hours.add(int(time.timestamp() // _HOUR))
        if isinstance(version, str) and version != self.version:
            self.other_versions[version] += 1

    def as_json(self, now: datetime) -> dict[str, Any]:
        """Return the report's `coverage`: the period, its gaps, and the counts of lines.

        A period with no ends is that of the lines. One with only a start ends now.
        """
        assert self.first and self.last  # a period with no line gets no report
        since, until = self.period.since, self.period.until
        start = since or self.first
        end = max(min(until or now, now), self.last) if since or until else self.last
        first_hour = int(start.timestamp() // _HOUR)
        end_hour = max(-int(-end.timestamp() // _HOUR), max(self.hours) + 1)
        gaps = list(self._gaps(first_hour, end_hour))
        days = (end_hour - 1) // 24 - first_hour // 24 + 1
        longest = sorted(gaps, key=lambda gap: (-len(gap), gap.start))[:_LONGEST_GAPS]
        return {
            "from": in_utc(start),
            "until": in_utc(end),
            "first_line": in_utc(self.first),
            "last_line": in_utc(self.last),
            "lines": self.lines,
            "days": days,
            "days_without_a_line": days - len({hour // 24 for hour in self.hours}),
            "hours": end_hour - first_hour,
            "hours_without_a_line": sum(map(len, gaps)),
            "longest_gaps": [
                {"from": _at(gap.start), "until": _at(gap.stop), "hours": len(gap)}
                for gap in longest
            ],
            "unreadable_lines": self.unreadable,
            "decided_again": self.decided,
            "not_decided_again": dict(self.undecided.most_common()),
            "policy_version": self.version,
            "other_policy_versions": dict(self.other_versions.most_common()),
        }

    def _gaps(self, first_hour: int, end_hour: int) -> Iterator[range]:
        expected = first_hour
        for hour in (*sorted(self.hours), end_hour):
            if hour > expected:
                yield range(expected, hour)
            expected = hour + 1


def _at(hour: int) -> str | None:
    return in_utc(datetime.fromtimestamp(hour * _HOUR, UTC))
