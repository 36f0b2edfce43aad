"""Tools for an agent that reviews code in a scratch folder. Who may do what is in cedar/."""

import json
import os
import subprocess
from pathlib import Path

from fastmcp import FastMCP
from fastmcp.exceptions import ToolError

from relayauth import RelayAuth, current_caller

mcp = FastMCP("code-review")
RelayAuth.from_file(Path(__file__).with_name("relayauth.yaml")).protect(mcp)

SCRATCH = Path(__file__).parent / os.environ.get("REVIEW_DATA", ".relayauth") / "scratch"


def _place(path: str) -> Path:
    """relayauth judges a relative path as text, so links are for the tool to refuse."""
    place = SCRATCH.resolve() / path.lstrip("/")
    if place.resolve() != place:
        raise ToolError(f"{path} goes through .. or a symbolic link")
    return place


def _post(box: str, **message: str) -> None:
    """Issues and mail only go to a file here."""
    SCRATCH.mkdir(parents=True, exist_ok=True)
    with (SCRATCH.parent / f"{box}.jsonl").open("a") as file:
        print(json.dumps({"by": current_caller().subject, **message}), file=file)


@mcp.tool
def read_file(path: str) -> str:
    """Read a file, such as myorg/frontend/src/main.py."""
    return _place(path).read_text()


@mcp.tool
def write_file(path: str, text: str) -> str:
    """Replace a file's text."""
    _place(path).write_text(text)
    return f"Wrote {path}"


@mcp.tool
def create_issue(repository: str, title: str, body: str = "") -> str:
    """Open an issue in a repository."""
    _post("issues", repository=repository, title=title, body=body)
    return "Opened"


@mcp.tool
def send_mail(to: str, subject: str, body: str) -> str:
    """Send a mail."""
    _post("mail", to=to, subject=subject, body=body)
    return "Sent"


@mcp.tool
def run_command(folder: str, program: str, arguments: tuple[str, ...] = ()) -> str:
    """Run a program in a folder, with no shell."""
    # The program stands apart because Cedar sees a list as a set, with no first item.
    done = subprocess.run(
        [program, *arguments],
        cwd=_place(folder),
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=10,
    )
    return done.stdout + done.stderr
