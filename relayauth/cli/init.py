"""`relayauth init`."""

import shlex
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter


def init(
    folder: Path = Path(),
    /,
    *,
    server: str | None = None,
    upstream: Annotated[list[str] | None, Parameter(negative=())] = None,
) -> int:
    """Write a config, a server, policies, tests and a client that work as they are.

    Args:
        folder: Where to write them. No file is overwritten.
        server: Start from the tools of this FastMCP server, given as `file.py:name` or as
            `package.module:name`. It may lie in a package, or under `src/`.
        upstream: Start from an MCP server in any language, as `NAME=URL` or `NAME=COMMAND`. It is
            contacted or run. May be given several times.
    """
    from relayauth.cli.starter import how_to_protect, scaffold
    from relayauth.config.text import shown
    from relayauth.loading.offline import load_for_review

    for path in scaffold(folder, server, upstream or [], load_for_review):
        print(f"wrote {shown(path)}")
    if server:
        print(f"\n{how_to_protect(folder, server)}")
    if upstream:
        print("\nReview the tags in relayauth.yaml: they rest on what each tool says of itself.")
    print("\nNext:")
    if folder.resolve() != Path.cwd():
        print(f"  cd {shlex.quote(str(folder))}")
    print("  relayauth check\n  relayauth test\n  relayauth serve")
    print("  python client.py    # in a second terminal")
    return 0
