"""Tells a process that is stuck from one that was only given slow work."""

from dataclasses import dataclass

_CALLS_IN_A_ROW = 3


@dataclass(slots=True)
class Silence:
    """The requests that were given up since the process last answered a caller."""

    has_timed_out: bool = False
    """Whether a request has passed its deadline since the process last answered a ping."""
    in_a_row: int = 0
    """How many requests were given up one after another. Requests that overlap count as one."""
    seconds_waited: float = 0
    last_given_up: float = 0
    last_counted: float = 0
    """When the last request that counts towards `in_a_row` was given up."""

    def note(self, sent: float, given_up: float, deadline: float) -> None:
        self.has_timed_out |= given_up >= deadline
        if sent >= self.last_counted:
            self.in_a_row, self.last_counted = self.in_a_row + 1, given_up
        self.seconds_waited += given_up - max(sent, self.last_given_up)
        self.last_given_up = given_up

    def is_too_long(self, timeout: float) -> bool:
        return self.in_a_row >= _CALLS_IN_A_ROW and self.seconds_waited >= 2 * timeout
