"""The `relayauth` command: arguments in, text out.

A command imports what it needs when it runs, so that `--help` answers at once.
"""

import io
import logging
import sys
import traceback
from collections.abc import Sequence
from typing import NoReturn

from cyclopts import App, CycloptsError, Group, Parameter

from relayauth.cli import (
    access,
    audit,
    check,
    demo,
    diff,
    explain,
    history,
    init,
    revoke,
    schema,
    serve,
    snapshot,
    test,
    whoami,
)
from relayauth.errors import (
    ConfigError,
    RelayAuthError,
    UnavailableError,
    printable,
    printable_lines,
)

app = App(
    name="relayauth",
    help="Authorization for MCP servers: relayed tokens, Cedar policies, filtered results.",
    help_epilogue="Exit codes: 0 success, 1 a finding, 2 bad usage or bad config.",
    default_parameter=Parameter(negative=()),
    result_action="return_value",
)
_COMMANDS = {
    "Start": (demo.demo, init.init),
    "Review": (
        check.check,
        test.test,
        explain.explain,
        diff.diff,
        schema.schema,
        snapshot.snapshot,
    ),
    "Operate": (
        serve.serve,
        whoami.whoami,
        revoke.revoke,
        history.history,
        audit.audit,
        access.access,
    ),
}
for _title, _commands in _COMMANDS.items():
    _group = Group.create_ordered(_title)
    for _place, _command in enumerate(_commands):
        app.command(_command, group=_group, sort_key=_place)


def run(arguments: Sequence[str] | None = None) -> int:
    try:
        return int(app(arguments, exit_on_error=False) or 0)
    except CycloptsError:
        return 2
    except RelayAuthError as error:
        print(error if isinstance(error, ConfigError) else printable(error), file=sys.stderr)
        return 1 if isinstance(error, UnavailableError) else 2
    except BrokenPipeError:  # as with `| head`
        sys.stderr.close()
        return 0


class _EscapingFormatter(logging.Formatter):
    """Escapes what cannot be printed in log messages.

    A log message may quote a source or an upstream, whose text must not drive the terminal.
    """

    def format(self, record: logging.LogRecord) -> str:
        return printable_lines(super().format(record))


def main() -> NoReturn:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name need not fit the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    handler = logging.StreamHandler()
    handler.setFormatter(_EscapingFormatter("%(name)s: %(message)s"))
    logging.basicConfig(handlers=[handler])
    try:
        sys.exit(run())
    except Exception:  # Python would exit with 1, which a pipeline may accept as a finding
        print(printable_lines(traceback.format_exc()), end="", file=sys.stderr)
        sys.exit(2)
