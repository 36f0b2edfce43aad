"""Keeping other text on standard error from passing for an audit event.

A traceback may quote a caller's argument, and that argument may be a whole audit line.
"""

import logging
import re
from contextlib import suppress
from functools import cache
from typing import Any

from relayauth.audit.reading import passes_for_an_event
from relayauth.errors import printable_lines

_EVENT_START = re.compile(r'\{(?="v":)')


def defused(text: str) -> str:
    """Return the text, escaped so that none of its lines can be read as an audit event.

    Control characters are escaped too, except for line breaks and tabs.
    """
    lines = printable_lines(text).split("\n")
    return "\n".join(
        line.replace("{", "{\\", 1) if passes_for_an_event(line) else _EVENT_START.sub(r"{\\", line)
        for line in lines
    )


@cache
def defuse_log_records() -> None:
    """Make every logger of the process escape text that could pass for an audit event."""
    make = logging.getLogRecordFactory()

    def make_defused(*args: Any, **kwargs: Any) -> logging.LogRecord:
        _defuse(record := make(*args, **kwargs))
        return record

    logging.setLogRecordFactory(make_defused)


def defuse_own_log_records() -> None:
    """Make relayauth's own loggers escape text that could pass for an audit event.

    Their messages quote sources, providers and upstreams.
    """
    for name in ("relayauth", "relayauth.outages"):
        logging.getLogger(name).addFilter(_defuse)


def _defuse(record: logging.LogRecord) -> bool:
    """Escape the record in place. As a logging filter, this lets every record through."""
    with suppress(TypeError, ValueError, KeyError):  # the handler reports a bad format
        if (safe := defused(message := record.getMessage())) != message:
            record.msg, record.args = safe, ()
    if record.exc_info:
        trace = logging.Formatter().formatException(record.exc_info)
        if (safe := defused(trace)) != trace:
            record.exc_info, record.exc_text = None, safe
    return True
