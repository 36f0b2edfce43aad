"""Telling a process that is stuck from one that was only given slow work."""

from dataclasses import dataclass

_CALLS_IN_A_ROW = 3


@dataclass(slots=True)
class Silence:
    """The requests that were given up since the process last answered a caller."""

    began: float
    last_given_up: float
    in_a_row: int = 1
    """Requests that overlap count as one."""

    def note(self, sent: float, given_up: float) -> None:
        if sent >= self.last_given_up:
            self.in_a_row += 1
            self.last_given_up = given_up

    def is_too_long(self, timeout: float) -> bool:
        """Callers may give up early, and that alone must not end the process for everybody."""
        return self.in_a_row >= _CALLS_IN_A_ROW and self.last_given_up - self.began >= 2 * timeout
