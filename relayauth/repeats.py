"""An outage fails every request in the same way. The log says so once in a while."""

import logging
import time
from dataclasses import dataclass

from relayauth.cache import Cache

_SECONDS = 10


@dataclass(slots=True)
class _LastLogged:
    """When a message was last logged, and how many repeats of it have been left out since."""

    at: float
    left_out: int = 0


said: Cache[str, _LastLogged] = Cache("repeated_errors", 1024)


def is_due(record: logging.LogRecord) -> bool:
    """A logging filter that lets the same message through at most once in ten seconds.

    The record that it lets through says how many repeats were left out.
    """
    text, now = record.getMessage(), time.monotonic()
    if (last := said.get(text)) and now < last.at + _SECONDS:
        last.left_out += 1
        return False
    said.put(text, _LastLogged(now))
    if last and last.left_out:
        record.msg, record.args = "%s (and %d more times before now)", (text, last.left_out)
    return True


outages = logging.getLogger("relayauth.outages")
outages.addFilter(is_due)
