"""Keeping other text on standard error from passing for an audit event.

A traceback may quote a caller's argument, and that argument may be a whole audit line.
"""

import logging
import re
from contextlib import suppress
from functools import cache
from typing import Any

from relayauth.errors import printable

_OBJECT_START = re.compile(r'\{(?=\s*")')


def defused(text: str) -> str:
    """The text with no control character but line breaks, and no JSON object on any line."""
    return "\n".join(_OBJECT_START.sub(r"{\\", printable(line)) for line in text.split("\n"))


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
