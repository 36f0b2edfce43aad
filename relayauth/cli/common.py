"""Arguments and input that several commands have."""

import json
import sys
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from relayauth.errors import RelayAuthError

Config = Annotated[Path, Parameter(help="The configuration file.")]
Json = Annotated[bool, Parameter(help="Print JSON.")]

DEFAULT_CONFIG = Path("relayauth.yaml")


def print_json(value: object) -> None:
    print(json.dumps(value, indent=2, default=str))


def read_token() -> str:
    """From standard input: an argument would show in the process list and the shell's history."""
    from relayauth.config.limits import BODY_BYTES
    from relayauth.config.text import decode
    from relayauth.identity.token import as_pasted

    if sys.stdin.isatty():
        print("Paste the token, then press Enter and Ctrl-D:", file=sys.stderr)
    try:
        token = as_pasted(decode(sys.stdin.buffer.read(BODY_BYTES)))
    except UnicodeDecodeError:
        raise RelayAuthError("standard input is not text; give the token alone") from None
    if not token:
        raise RelayAuthError("there is no token on standard input")
    return token
