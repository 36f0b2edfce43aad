"""Keeping other text on standard error from passing for an audit event.

A traceback may quote a caller's argument, and that argument may be a whole audit line.
"""

import logging
import re
from contextlib import suppress
from functools import cache
from typing import Any

from relayauth.audit.reading import passes_for_an_event
from relayauth.errors import printable

_EVENT_START = re.compile(r'\{(?="v":)')


def defused(text: str) -> str:
    """The text with no audit event in it, and no control character but line breaks and tabs."""
    lines = ("\t".join(map(printable, line.split("\t"))) for line in text.split("\n"))
    return "\n".join(
        line.replace("{", "{\\", 1) if passes_for_an_event(line) else _EVENT_START.sub(r"{\\", line)
        for line in lines
    )


@cache
def defuse_log_records() -> None:
    """For every logger of the process. A record with nothing to escape stays as it is."""
    make, formatter = logging.getLogRecordFactory(), logging.Formatter()

    def make_defused(*args: Any, **kwargs: Any) -> logging.LogRecord:
        record = make(*args, **kwargs)
        with suppress(TypeError, ValueError, KeyError):  # the handler reports a bad format
            if (safe := defused(message := record.getMessage())) != message:
                record.msg, record.args = safe, ()
        if record.exc_info:
            trace = formatter.formatException(record.exc_info)
            if (safe := defused(trace)) != trace:
                record.exc_info, record.exc_text = None, safe
        return record

    logging.setLogRecordFactory(make_defused)
