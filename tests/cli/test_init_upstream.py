"""`relayauth init --upstream`."""

import asyncio
import shlex
import shutil
from pathlib import Path

import pytest

from relayauth.config.load import load_settings
from tests.gateway.conftest import peers as peers
from tests.gateway.peers import scripted, tool, wiki

pytestmark = pytest.mark.slow

READS, WRITES = {"annotations": {"readOnlyHint": True}}, {"annotations": {"readOnlyHint": False}}
BOTH = {"annotations": {"readOnlyHint": True, "destructiveHint": True}}


def init(command, folder, *upstreams):
    done = command("init", folder, *(f"--upstream={one}" for one in upstreams))
    assert done.code == 0, done.err
    config = folder / "relayauth.yaml"
    for arguments in (("check", "--strict"), ("test", "--strict"), ("snapshot", "--check")):
        outcome = command(arguments[0], config, arguments[1])
        assert outcome.code == 0, outcome.out + outcome.err
    return load_settings(config)


async def test_it_writes_tags_from_hints_and_a_project_that_passes(tmp_path, command, peers):
    tools = [
        tool("get", more=READS),
        tool("put", ["id"], id="string", more=WRITES),
        tool("list_all"),
        tool("odd", more=BOTH),
        tool("a: #b 😀\u2028", more=READS),
    ]
    pages = [{"name": "page", "uri": f"a://{n}"} for n in (1, 2)]
    script = {
        "prompts": [{"name": "hello"}],
        "resources": pages,
        "resourceTemplates": [{"name": "file", "uriTemplate": "b://{+path}"}],
    }
    own = shlex.join(scripted(tmp_path, tools=tools, **script)["command"])
    url = (await peers(wiki())).url
    settings = await asyncio.to_thread(init, command, tmp_path / "new", f"up={own}", f"wiki={url}")
    reading = {name for name, one in settings.tools.items() if one.tags == ("read",)}
    assert reading == {"up_get", "up_a: #b 😀\u2028", "wiki_search"}
    assert settings.tools.keys() - reading == {"up_put", "up_list_all", "up_odd", "wiki_delete"}
    assert [one.pin for one in settings.upstreams.values()] == [True, True]


@pytest.mark.parametrize("folder", [".", "deep/er"])
@pytest.mark.parametrize("hints", [READS, WRITES], ids=str)
def test_a_command_names_the_same_files_from_the_configs_folder(
    tmp_path, command, monkeypatch, folder, hints
):
    monkeypatch.chdir(tmp_path)
    python, program, _ = scripted(tmp_path, tools=[tool("a", more=hints)])["command"]
    shutil.copy(program, "upstream.py")
    init(command, Path(folder), f"up={shlex.quote(python)} upstream.py script.json")


@pytest.mark.parametrize(
    ("flags", "fault"),
    [
        (["--upstream", "https://a.example/mcp?a=b"], "NAME=URL or NAME=COMMAND"),
        (["--upstream", "up="], "NAME=URL or NAME=COMMAND"),
        (["--upstream", "1up=a"], "must begin with a letter"),
        (["--upstream", "up=a", "--upstream", "up=b"], "given twice"),
        (["--upstream", "up=a 'b"], "cannot be read"),
        (["--upstream", "up=http://a.example/mcp"], "plain http"),
        (["--upstream", "up=./no-such-program"], "No such file"),
        (["--upstream", "up=no-such-program a"], 'There is no program "no-such-program"'),
        (["--upstream", "up=false"], "If it needs headers or env"),
        (["--upstream", "up=a", "--server", "server.py"], "--server or --upstream"),
    ],
)
def test_bad_input_is_named_and_nothing_is_written(tmp_path, command, flags, fault):
    done = command("init", tmp_path / "new", *flags)
    assert (done.code, fault in done.err, list(tmp_path.iterdir())) == (2, True, []), done.err


def test_a_hint_counts_only_from_the_upstream_that_has_the_name(tmp_path, command):
    flags = []
    for name, tools in (
        ("git_hub", [tool("delete", more=WRITES)]),
        (
            "git",
            [tool("hub_delete", more=READS), tool("${HOME}", more=READS), tool("*", more=READS)],
        ),
    ):
        (tmp_path / name).mkdir()
        flags += [
            "--upstream",
            f"{name}={shlex.join(scripted(tmp_path / name, tools=tools)['command'])}",
        ]
    assert command("init", tmp_path / "new", *flags).code == 0
    tools = load_settings(tmp_path / "new" / "relayauth.yaml").tools
    assert {name: one.tags for name, one in tools.items()} == {"git_hub_delete": ("write",)}
