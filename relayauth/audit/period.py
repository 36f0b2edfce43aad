"""The stretch of time that `--since` and `--until` name."""

from dataclasses import dataclass
from datetime import UTC, datetime, time, timedelta

from relayauth.config.fields import seconds
from relayauth.errors import RelayAuthError


@dataclass(frozen=True, slots=True)
class Period:
    """A stretch of time that includes `since` and ends just before `until`.

    None leaves that end open.
    """

    since: datetime | None = None
    until: datetime | None = None

    @classmethod
    def of(cls, since: str | None, until: str | None, now: datetime | None = None) -> "Period":
        """Parse the values of `--since` and `--until`.

        Each end is a duration before now, an ISO 8601 time, or a time of day today.

        A time with no offset is in UTC, as the log's times are. Raises RelayAuthError.
        """
        now = now or datetime.now(UTC)
        start = _moment("--since", since, now) if since else None
        end = _moment("--until", until, now) if until else None
        if start and end and start >= end:
            raise RelayAuthError(
                f'--since "{since}" is not before --until "{until}", so the period is empty'
            )
        return cls(start, end)

    @classmethod
    def minute_at(cls, text: str) -> "Period":
        """Return the whole minute around a time that is written as for `of`."""
        moment = _moment("--at", text, datetime.now(UTC))
        try:
            start = moment.astimezone(UTC).replace(second=0, microsecond=0)
            return cls(start, start + timedelta(minutes=1))
        except OverflowError:
            raise RelayAuthError(f'--at "{text}" is at an end of the calendar') from None

    def includes(self, moment: datetime) -> bool:
        has_begun = self.since is None or moment >= self.since
        return has_begun and (self.until is None or moment < self.until)

    def __str__(self) -> str:
        ends = {"from": self.since, "until": self.until}
        named = [f"{word} {end.isoformat(timespec='seconds')}" for word, end in ends.items() if end]
        return " ".join(named) or "at any time"


def _moment(flag: str, text: str, now: datetime) -> datetime:
    try:
        if text[2:3] == ":":
            clock = time.fromisoformat(text)
            moment = datetime.combine(now.astimezone(clock.tzinfo or UTC).date(), clock)
        elif "-" in text or "T" in text:
            moment = datetime.fromisoformat(text)
        else:
            moment = now - timedelta(seconds=seconds(text))
    except (ValueError, OverflowError):
        raise RelayAuthError(
            f'{flag} "{text}" is neither a duration nor an ISO 8601 time; '
            "write it as 15m, 7d, 14:02 or 2030-01-31T14:02+01:00"
        ) from None
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)
