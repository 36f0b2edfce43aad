"""Telling a process that is stuck from one that was only given slow work."""

from dataclasses import dataclass

_CALLS_IN_A_ROW = 3


@dataclass(slots=True)
class Silence:
    """The requests that were given up since the process last answered a caller."""

    deadline: float = 0
    """Until then, it may rightly be at work on one of them."""
    in_a_row: int = 0
    """Requests that overlap count as one."""
    seconds_waited: float = 0
    last_given_up: float = 0

    def note(self, sent: float, given_up: float, deadline: float) -> None:
        self.deadline = max(self.deadline, deadline)
        if sent >= self.last_given_up:
            self.in_a_row += 1
            self.seconds_waited += given_up - sent
            self.last_given_up = given_up

    def is_too_long(self, timeout: float) -> bool:
        return self.in_a_row >= _CALLS_IN_A_ROW and self.seconds_waited >= 2 * timeout
