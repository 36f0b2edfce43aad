"""The manual's samples run. Those of the providers, review, gateway and consent pages have tests
beside their packages."""

import asyncio
import re
import runpy
import shlex
import subprocess
import sys

import pytest
import sqlalchemy as sa
from fastmcp import FastMCP
from ruamel.yaml import YAML

from relayauth import cli
from relayauth.config.load import load_settings
from relayauth.loading.offline import examine
from relayauth.policy.cedar.files import Policies, parse_policies
from relayauth.policy.engine import Engine
from tests.harness import (
    RESOURCE,
    ROOT,
    free_port,
    need_program,
    running,
    serve_command,
    write_project,
)
from tests.servers import DEVELOPER, MAPPING, MODEL, ROW_POLICIES, permit

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(language, *pages):
    text = "".join((ROOT / page).read_text() for page in pages)
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def write_named_files(page, folder):
    """A block whose first line is a comment with a file's name is that file."""
    for block in blocks(r"\w+", page):
        if named := re.match(r"(?:#|//) ([\w/.]+\.\w+)\n", block):
            (folder / named[1]).parent.mkdir(exist_ok=True)
            (folder / named[1]).write_text(block)


@pytest.mark.slow
async def test_the_samples_in_python_work_as_written(
    tmp_path, identity_provider, monkeypatch, command
):
    write_named_files("docs/cookbook/in-python.md", tmp_path)
    monkeypatch.chdir(tmp_path)
    assert (await asyncio.to_thread(command, "check", "--fix", "--strict")).code == 0
    subprocess.run([sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider"], check=True)
    url = f"http://127.0.0.1:{(port := free_port())}/mcp"
    monkeypatch.setenv("MCP_URL", url)
    monkeypatch.setenv("ACME_ISSUER", identity_provider.issuer)

    def token(scopes=()):
        return identity_provider.token("user-1", audience=url, scopes=scopes, **DEVELOPER)

    with running(serve_command("relayauth.yaml", port), port):
        assert (
            await runpy.run_path("agent.py")["deploy"](url, token, token)
            == "user-1 deployed app-alpha"
        )


@pytest.mark.slow
def test_the_readme_quotes_the_demo():
    demo = [sys.executable, "-m", "relayauth", "demo"]
    printed = iter(subprocess.check_output(demo, text=True).splitlines())
    quoted = blocks("text", "README.md")[0].splitlines()
    assert [line for line in quoted if line not in printed] == []  # in that order


def test_no_two_pages_differ_only_in_case():
    assert len({str(page).lower() for page in PAGES}) == len(PAGES)


def test_the_sources_sample_passes_its_cases(tmp_path, monkeypatch, command):
    write_named_files("docs/reference/sources.md", tmp_path)
    monkeypatch.chdir(tmp_path)
    assert command("check", "--fix", "--strict").code == 0
    assert command("test", "--strict").out.startswith("2 passed, 0 failed")


def test_the_budget_sample_passes_its_cases(tmp_path, monkeypatch, command):
    write_named_files("docs/reference/history.md", tmp_path)
    monkeypatch.chdir(tmp_path)
    assert command("check", "--fix", "--strict").code == 0
    assert command("test", "--strict").out.startswith("1 passed, 0 failed")
    assert command("history", "--subject", "user-1").out == "refunded: 0\n"


@pytest.mark.slow
def test_the_decisions_sample_prints_what_it_says(
    tmp_path, identity_provider, monkeypatch, command
):
    write_named_files("docs/reference/decisions.md", tmp_path)
    monkeypatch.chdir(tmp_path)
    assert command("check", "--strict").code == 0
    url = f"http://127.0.0.1:{(port := free_port())}/mcp"
    monkeypatch.setenv("MCP_URL", url)
    monkeypatch.setenv("ACME_ISSUER", identity_provider.issuer)
    monkeypatch.setenv("TOKEN", identity_provider.token("a", audience=url, scopes="decisions:ask"))
    monkeypatch.setenv("no_proxy", "*")
    (script,) = blocks("sh", "docs/reference/decisions.md")
    need_program("curl")
    with running(serve_command("relayauth.yaml", port), port):
        printed = subprocess.check_output(
            ["sh", "-c", script.replace("8000", str(port))], text=True
        )
    assert printed == "".join(re.findall(r"^# (.*)", script, re.MULTILINE))


async def test_the_sql_sample_pages(modern_site):
    write_named_files("docs/reference/policies.md", modern_site.folder)
    page, server = runpy.run_path(str(modern_site.folder / "paging.py"))["page"], FastMCP("test")

    @server.tool
    def rules():
        table = sa.Table(
            "rules",
            sa.MetaData(),
            sa.Column("id", sa.Integer),
            sa.Column("app", sa.String),
            sa.Column("port", sa.Integer),
        )
        with sa.create_engine("sqlite://").connect() as db:
            table.create(db)
            db.execute(
                table.insert(),
                [{"id": 1, "app": app, "port": 1} for app in ("other", "app-beta", "app-alpha")],
            )
            return page(db, table, 1)

    entities = {"Application": {}, "FirewallRule": MODEL["entities"]["Rule"]}
    await modern_site.start(
        server, ROW_POLICIES + permit("rules"), tenant=MAPPING, **MODEL | {"entities": entities}
    )
    assert (await modern_site.user(**DEVELOPER).call("rules")).data == [
        [{"id": 1, "app": "app-beta", "port": 1}],
        2,
    ]


@pytest.mark.parametrize(
    "sample",
    blocks(
        "yaml",
        "docs/reference/policies.md",
        "docs/reference/arguments.md",
        "docs/reference/scopes.md",
        "docs/reference/operating.md",
    )
    + blocks("yaml", "docs/reference/sources.md")[2:]
    + blocks("yaml", "docs/reference/history.md")[2:],
    ids=lambda text: text[:20],
)
def test_each_config_sample_loads(tmp_path, sample):
    given = YAML(typ="safe").load(sample)
    config = {"resource": RESOURCE, "tenants": {"acme": {"issuer": "https://a.example"}}, **given}
    assert load_settings(write_project(tmp_path, config)).model_fields_set >= given.keys()


async def test_the_hosts_sample_keeps_mail_inside(modern_site):
    server = FastMCP("mail")

    @server.tool
    def send_mail(to: list[str]) -> str:
        return "sent"

    tools = YAML(typ="safe").load(blocks("yaml", "docs/reference/arguments.md")[0])["tools"]
    policies = permit("send_mail") + blocks("cedar", "docs/reference/arguments.md")[0]
    await modern_site.start(server, policies, tools={"send_mail": tools["send_mail"]})
    for other, is_sent in (("b@ACME.example", True), ("b@other.example", False)):
        reply = await modern_site.user().call("send_mail", {"to": ["a@acme.example", other]})
        assert reply.ok == is_sent


async def test_each_policy_sample_validates_for_the_firewall_example():
    engine = (await examine(ROOT / "examples/firewall/relayauth.yaml"))[0].engine
    samples = blocks("cedar", "docs/reference/policies.md", "docs/reference/scopes.md")
    policies = tuple(parse_policies("".join(samples), "docs", "docs"))
    assert len(policies) == len(samples) > 2
    assert (
        Engine(
            engine.settings, Policies(None, policies, (), ""), engine.operations, "firewall"
        ).findings
        == []
    )


def test_each_command_line_is_one_that_the_program_takes():
    text = "".join(blocks("sh", *PAGES))
    lines = re.findall(r"(?:^|&& )relayauth ([^#<&|>\n]+)", text, re.MULTILINE)
    assert len(lines) > 10
    for line in lines:
        cli.app.parse_args(shlex.split(line), exit_on_error=False)


def test_each_message_under_troubleshooting_is_in_the_source():
    table = (ROOT / "docs/reference/operating.md").read_text().split("## Troubleshooting")[1]
    source = "".join(path.read_text() for path in (ROOT / "relayauth").rglob("*.py"))
    messages = set(re.findall(r"^\| `([^`]+)`", table, re.MULTILINE)) - {"Unknown tool"}
    assert len(messages) > 10
    assert [message for message in messages if message not in source] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_each_link_leads_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / (file or page.name)
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", one).lower().replace(" ", "-") for one in headings
            ]
