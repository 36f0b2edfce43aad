"""Projects on disk for the review commands."""

import json
import shutil
import subprocess

from tests.harness import ROOT, write_project

SERVER = """
from datetime import datetime
from typing import Annotated, Literal
from fastmcp import FastMCP
from pydantic import BaseModel, Field, IPvAnyNetwork

mcp = FastMCP("test")

class Options(BaseModel):
    force: bool = False
    level: int | None = None

@mcp.tool
def open_port(
    port: Annotated[int, Field(ge=1, le=65535)],
    environment: Literal["staging", "production"] = "staging",
    name: str = "",
    cost: float = 0,
    source: IPvAnyNetwork | None = None,
    labels: list[str] = [],
    until: datetime | None = None,
    options: Options = Options(),
) -> str:
    raise AssertionError("a review runs no tool")

@mcp.tool
def list_docs(path: str = "/") -> list[dict]:
    raise AssertionError("a review runs no tool")
"""

ACME = {"issuer": "https://sso.acme.example"}
GLOBEX = {"issuer": "https://sso.globex.example"}
CONFIG = {
    "resource": "https://mcp.example.com/mcp",
    "server": "server.py:mcp",
    "tenants": {"acme": ACME},
    "principal": {
        "roles": {"admin": ["viewer"], "viewer": [], "guest": []},
        "attributes": {"department": "String", "level": "Long"},
    },
    "entities": {
        "Doc": {
            "attributes": {"tenant": "Tenant", "owner": "User?", "size": "Long"},
            "guarded": ["secret"],
        }
    },
    "tools": {"list_docs": {"rows": "Doc"}},
}

VIEWERS = 'permit (principal in Role::"viewer", action, resource);\n'


def opening(condition, effect="permit", id_="rule"):
    scope = 'principal is User, action == Action::"open_port", resource'
    return f'@id("{id_}") {effect} ({scope}) when {{ {condition} }};\n'


def on_rows(condition, effect="permit"):
    scope = 'principal is User, action == Action::"row:view", resource'
    return f"{effect} ({scope}) when {{ {condition} }};\n"


def project(folder, policies=VIEWERS, *, server=SERVER, cases=None, **config):
    path = write_project(folder, CONFIG | config, policies)
    (folder / "server.py").write_text(server)
    if cases:
        (folder / "cedar" / "cases.test.yaml").write_text(cases)
    return path


def firewall(folder):
    """A copy of the example, with its policies, in one folder."""
    ignored = shutil.ignore_patterns(".*", "__pycache__")
    shutil.copytree(ROOT / "examples" / "firewall", folder, ignore=ignored, dirs_exist_ok=True)
    shutil.copytree(ROOT / "cedar", folder / "cedar")
    edit(folder / "relayauth.yaml", "../../cedar", "cedar")
    return folder / "relayauth.yaml"


def edit(path, old, new):
    text = path.read_text()
    assert old in text
    path.write_text(text.replace(old, new, 1))


def commit(folder):
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.com"]
    for arguments in (["init", "-q"], ["add", "."], ["commit", "-qm", "policies", "--no-verify"]):
        subprocess.run(["git", "-C", folder, *identity, *arguments], check=True)


def report(outcome):
    assert outcome.code in (0, 1), outcome.err
    return json.loads(outcome.out)
