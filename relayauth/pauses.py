"""Leaving an endpoint alone for as long as its service asks: for one user, or for all."""

from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass
from email.utils import parsedate_to_datetime

import httpx

from relayauth.cache import Cache
from relayauth.errors import UnavailableError

SEVERAL = 5
"""If this many users are rate limited in a row, the limit is taken to be on all users."""

_LONGEST = 3600
_MOST_USERS = 10_000


class PausedError(UnavailableError):
    """The service was not asked, since it has told us to wait."""


@dataclass(frozen=True, slots=True)
class Pause:
    """Until when an endpoint must be left alone, and why."""

    until: float
    why: str


class Pauses:
    """Remembers which endpoints have asked us to wait, for one user or for all."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
        self._of_all: dict[str, Pause] = {}
        self._of_users: Cache[tuple[str, Hashable], Pause] = Cache(
            "paused_users", _MOST_USERS, until=lambda pause: pause.until, clock=clock
        )
        self._in_a_row: dict[str, dict[Hashable, Pause]] = {}

    def of(self, url: str, user: Hashable) -> Pause | None:
        """The pause that keeps this user from the endpoint now, if there is one."""
        pause = self._of_all.get(url)
        return pause if pause and self._clock() < pause.until else self._of_users.get((url, user))

    def note_answer(self, url: str) -> None:
        """Note that the endpoint has answered, which ends a row of rate limited users."""
        self._in_a_row.pop(url, None)

    def begin(self, url: str, user: Hashable, seconds: float, why: str) -> None:
        """Pause the endpoint for this user, or for all if `user` is None.

        Once `SEVERAL` users in a row are paused, it is paused for all.
        """
        now = self._clock()
        if user is None:
            self._of_all[url] = Pause(now + seconds, why)
            return
        pause = self._of_users.put((url, user), Pause(now + seconds, f"{why} for this user"))
        earlier = self._in_a_row.get(url, {})
        limited = {
            name: earlier_pause
            for name, earlier_pause in earlier.items()
            if now < earlier_pause.until
        } | {user: pause}
        self._in_a_row[url] = limited
        if len(limited) >= SEVERAL:
            until = min(user_pause.until for user_pause in self._in_a_row.pop(url).values())
            self._of_all[url] = Pause(until, f"{why} for {SEVERAL} users in a row")


def seconds_asked_for(status: int, headers: httpx.Headers, now: float) -> float:
    """How long a reply asks us to wait; 0 unless it is a rate limit or a 503 with `Retry-After`.

    Some services say in every reply when their rate limit resets, also in a 503, so such a header
    alone does not count.
    """
    asks_to_wait = is_rate_limit(status, headers) or (status == 503 and "retry-after" in headers)
    return reset_time(headers, now) if asks_to_wait else 0


def is_rate_limit(status: int, headers: httpx.Headers) -> bool:
    """Whether a reply says that a rate limit is reached: with a 429, or with GitHub's 403."""
    is_spent = "retry-after" in headers or headers.get("x-ratelimit-remaining") == "0"
    return status == 429 or (status == 403 and is_spent)


def reset_time(headers: httpx.Headers, now: float) -> float:
    """Seconds until the service wants to hear from us again; 0 if it does not say."""
    for name in ("retry-after", "x-rate-limit-reset", "x-ratelimit-reset"):
        with suppress(ValueError, KeyError, OverflowError):
            text = headers[name].strip()
            value = int(text) if text.isdigit() else parsedate_to_datetime(text).timestamp()
            # Okta and Auth0 give a point in time, Retry-After mostly a number of seconds.
            return min(max(value - now if value > 1e9 else value, 0), _LONGEST)
    return 0
