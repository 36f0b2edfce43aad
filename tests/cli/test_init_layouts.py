"""`init --server` on servers as people lay them out, and the commands that follow it."""

import subprocess
import sys

import pytest

from tests.harness import RESOURCE, free_port, running, serve_command, write_project

SERVER = """
from fastmcp import FastMCP
{imports}

mcp = FastMCP("shop")

@mcp.tool
def buy(amount: Amount) -> str:
    return "bought"
"""
RELATIVE = SERVER.format(imports="from .models import Amount")
ABSOLUTE = SERVER.format(imports="from shop.models import Amount")
LAYOUTS = {
    "a package": ("shop/server.py:mcp", {"shop/__init__.py": "", "shop/server.py": RELATIVE}),
    "no __init__.py": ("shop/server.py", {"shop/server.py": ABSOLUTE}),
    "a module name": ("shop.server:mcp", {"shop/__init__.py": "", "shop/server.py": RELATIVE}),
    "the package itself": ("shop:mcp", {"shop/__init__.py": RELATIVE}),
    "src": ("src/shop/server.py", {"src/__init__.py": "", "src/shop/server.py": ABSOLUTE}),
    "a module name under src": ("shop.server:mcp", {"src/shop/server.py": RELATIVE}),
    "a subpackage": (
        "src/shop/api/server.py",
        {"src/shop/api/server.py": RELATIVE.replace(".models", "..models")},
    ),
    "a neighbour imported as by a script": (
        "shop/server.py",
        {"shop/__init__.py": "", "shop/server.py": RELATIVE.replace(".models", "models")},
    ),
    "tools that __init__.py registers": (
        "shop/server.py",
        {
            "shop/__init__.py": "from . import tools",
            "shop/server.py": "from fastmcp import FastMCP\nmcp = FastMCP('shop')",
            "shop/tools.py": RELATIVE.replace('mcp = FastMCP("shop")', "from .server import mcp"),
        },
    ),
}


@pytest.fixture
def lay_out(tmp_path, monkeypatch):
    """Writes a layout. Gives its `--server`, and the file that has the argument's type."""
    monkeypatch.chdir(tmp_path)

    def write(layout):
        server, files = LAYOUTS[layout]
        models = f"{'src/' if any('src/' in name for name in files) else ''}shop/models.py"
        for name, text in {**files, models: "Amount = int"}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)
        return server, tmp_path / models

    return write


@pytest.mark.parametrize("folder", [".", "auth"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_server_is_loaded_and_its_cases_pass(tmp_path, lay_out, command, layout, folder):
    outcome = command("init", folder, "--server", lay_out(layout)[0])
    assert outcome.code == 0, outcome.err
    assert 'Action::"buy"' in (tmp_path / folder / "cedar/policies.cedar").read_text()
    for name in ("check", "test"):
        outcome = command(name, f"{folder}/relayauth.yaml", "--strict")
        assert outcome.code == 0, outcome.out + outcome.err


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["a package", "a module name under src", "a subpackage"])
def test_each_side_of_a_diff_imports_its_own_package(lay_out, command, layout):
    server, models = lay_out(layout)
    assert command("init", "--server", server).code == 0
    for arguments in (["init", "-q"], ["add", "."], ["commit", "-qm", "first"]):
        subprocess.run(["git", "-c", "user.name=t", "-c", "user.email=t@t", *arguments], check=True)
    assert command("diff", "HEAD").code == 0
    models.write_text("Amount = list[str]")
    changed = command("diff", "HEAD")
    assert (changed.code, "its arguments' names, types" in changed.out) == (1, True), changed.out


@pytest.mark.slow
def test_a_module_under_src_is_served(lay_out, command):
    assert command("init", "--server", lay_out("a module name under src")[0]).code == 0
    port = free_port()
    with open("relayauth.yaml", "r+") as config:
        text = config.read().replace("8000", str(port))
        config.seek(0)
        config.write(text)
    with running(serve_command("relayauth.yaml", port), port):
        shown = subprocess.check_output([sys.executable, "client.py"], text=True)
    assert "admin has the tools ['buy']" in shown


def test_a_source_in_the_package_may_have_relative_imports(tmp_path, lay_out, command):
    assert command("init", "--server", lay_out("a module name under src")[0]).code == 0
    (tmp_path / "src/shop/orders.py").write_text(
        "from . import models\ndef find(ids, tenant): return {}"
    )
    with open("relayauth.yaml", "a") as config:
        config.write("entities: {Order: {source: {function: 'src/shop/orders.py:find'}}}\n")
    outcome = command("check")
    assert outcome.code == 0, outcome.out


@pytest.mark.parametrize(
    ("server", "message"),
    [
        ("shpo.server:mcp", "there is no Python file or module shpo.server"),
        ("shop.sever:mcp", "shop.sever"),
        ("json/server.py", 'the name of its package, "json", is that of another module'),
    ],
)
def test_a_server_that_cannot_be_imported_gets_the_cause(
    tmp_path, lay_out, command, server, message
):
    lay_out("a package")
    (tmp_path / "json").mkdir()
    (tmp_path / "json/server.py").write_text(RELATIVE)
    outcome = command("init", "auth", "--server", server)
    assert (outcome.code, message in outcome.err) == (2, True), outcome.err


def test_a_script_in_a_package_imports_its_neighbour_first(tmp_path, lay_out, command):
    server, _ = lay_out("a neighbour imported as by a script")
    (tmp_path / "shop/__init__.py").write_text("from . import models")
    (tmp_path / "models.py").write_text("raise RuntimeError('this is not the neighbour')")
    outcome = command("init", "--server", server)
    assert outcome.code == 0, outcome.err


def test_each_side_of_a_diff_imports_the_package_of_its_own_source(tmp_path, command):
    config = {
        "resource": RESOURCE,
        "tenants": {"acme": {"issuer": "https://sso.example"}},
        "actions": {"read": {"resource": "Order"}},
        "entities": {"Order": {"source": {"function": "stockroom/orders.py:find"}}},
    }
    paths = [write_project(tmp_path / side, config) for side in ("old", "new")]
    for package in (path.with_name("stockroom") for path in paths):
        package.mkdir()
        (package / "rows.py").write_text("ROWS = {}")
        (package / "orders.py").write_text("from . import rows\ndef find(ids, tenant): return {}")
    outcome = command("diff", *paths)
    assert outcome.code == 0, outcome.out + outcome.err
