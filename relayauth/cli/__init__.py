"""The `relayauth` command: arguments in, text out.

A command imports what it needs when it runs, so that `--help` answers at once.
"""

import logging
import sys
from collections.abc import Sequence
from typing import NoReturn

from cyclopts import App, CycloptsError, Parameter

from relayauth.cli import audit, demo, revoke, schema, serve, whoami
from relayauth.errors import RelayAuthError, UnavailableError

app = App(
    name="relayauth",
    help="Authorization for MCP servers: relayed tokens, Cedar policies, filtered results.",
    help_epilogue="Exit codes: 0 success, 1 a finding, 2 bad usage or bad config.",
    default_parameter=Parameter(negative=()),
    result_action="return_value",
)
for _command in (demo.demo, serve.serve, schema.schema, whoami.whoami, revoke.revoke, audit.audit):
    app.command(_command)


def run(arguments: Sequence[str] | None = None) -> int:
    try:
        return int(app(arguments, exit_on_error=False) or 0)
    except CycloptsError:
        return 2
    except RelayAuthError as error:
        print(error, file=sys.stderr)
        return 1 if isinstance(error, UnavailableError) else 2
    except BrokenPipeError:  # as with `| head`
        sys.stderr.close()
        return 0


def main() -> NoReturn:
    logging.basicConfig(format="%(name)s: %(message)s")
    sys.exit(run())
