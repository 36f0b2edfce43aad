"""Text from outside stays text, wherever it is printed."""

import logging
import sys
import time

import pytest
import regex

from relayauth.audit.stderr import defuse_own_log_records
from relayauth.config.services import Source
from relayauth.errors import UnavailableError, printable
from relayauth.sources.batches import Batches


def test_every_character_that_unicode_calls_ignorable_is_escaped():
    everything = "".join(map(chr, range(sys.maxunicode + 1)))
    invisible = "".join(regex.findall(r"\p{Default_Ignorable_Code_Point}", everything))
    assert printable(invisible).isascii()
    assert printable("Zoë\ufe01 日本\U000e0101") == "Zoë\\ufe01 日本\\U000e0101"


async def test_an_escape_code_in_the_exception_of_a_source_is_escaped():
    class Broken:
        async def find(self, ids, tenant, subject):
            raise RuntimeError("\x1b[2Jgone")

    source = Source(function="orders.py:find")
    batches = Batches("Order", source, Broken(), lambda _: None, time.time)
    with pytest.raises(UnavailableError, match=r"RuntimeError: \\x1b\[2Jgone"):
        await batches.load(["1"], "acme", None, seconds=30)


@pytest.mark.parametrize("logger", ["relayauth", "relayauth.outages"])
def test_an_escape_code_in_a_log_message_or_its_traceback_is_escaped(caplog, logger):
    defuse_own_log_records()
    logging.getLogger(logger).error("it said %s", "\x1b[2J", exc_info=ValueError("\x1b[31m"))
    assert "it said \\x1b[2J\nValueError: \\x1b[31m" in caplog.text
