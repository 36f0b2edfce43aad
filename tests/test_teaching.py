"""The tutorial is carried out as it is written, and each rule of the cookbook passes its cases."""

import asyncio
import json
import re
import shlex
import subprocess
import sys
from contextlib import ExitStack

import pytest
from ruamel.yaml import YAML

from tests.harness import ROOT, free_port, running, serve_command
from tests.review.test_docs import apply

COOKBOOK = ROOT / "docs" / "cookbook"
RULES = {
    section.partition("\n")[0]: section
    for page in sorted(COOKBOOK.glob("*.md"))
    for section in re.split(r"(?m)^## ", page.read_text())
    if "// cedar/rules.cedar" in section
}


def blocks_in(text):
    return re.findall(r"(?ms)^```(\w+)\n(.*?)^```", text)


def append_to_its_file(folder, block):
    if named := re.match(r"(?:#|//) ([\w/.]+\.\w+)\n", block):
        (path := folder / named[1]).parent.mkdir(exist_ok=True)
        with path.open("a") as file:
            file.write(block)


@pytest.mark.parametrize("title", RULES)
def test_a_rule_passes_its_cases_and_each_of_its_policies_decides_one(title, tmp_path, command):
    for _, block in blocks_in((COOKBOOK / "index.md").read_text() + RULES[title]):
        append_to_its_file(tmp_path, block)
    config = tmp_path / "relayauth.yaml"
    tested = command("test", config, "--strict")
    assert tested.code == 0, tested.out + tested.err
    checked = command("check", config, "--fix")
    *findings, _summary = checked.out.splitlines()
    assert checked.code == 0
    assert [finding for finding in findings if "permits" not in finding] == []


def test_the_cookbook_has_twenty_rules():
    assert len(RULES) >= 20


@pytest.mark.slow
async def test_the_tutorial_prints_what_it_says(tmp_path, command, monkeypatch):
    port = free_port()
    page = (ROOT / "docs/tutorial/index.md").read_text().replace(":8000", f":{port}")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("no_proxy", "*")
    for role in ("AUTHOR", "COMMITTER"):
        monkeypatch.setenv(f"GIT_{role}_NAME", "reader")
        monkeypatch.setenv(f"GIT_{role}_EMAIL", "reader@example.com")

    def output_of(line):
        program, *arguments = shlex.split(line)
        if program == "relayauth":
            outcome = command(*arguments)
            return outcome.err + outcome.out
        program = sys.executable if program == "python" else program
        return subprocess.check_output([program, *arguments], text=True)

    def transcript(block):
        lines = re.findall(r"(?m)^\$ (.*)", block)
        return "".join(f"$ {line}\n{output_of(line)}" for line in lines)

    with ExitStack() as stack:
        for kind, block in blocks_in(page):
            append_to_its_file(tmp_path, block)
            if block == "relayauth serve\n":
                stack.enter_context(running(serve_command("relayauth.yaml", port), port))
            elif kind == "diff":
                apply(tmp_path, block)
            elif kind == "console":
                assert await asyncio.to_thread(transcript, block) == block
    failing = await asyncio.to_thread(command, "test")
    assert "FAILED nobody pays another person's report" in failing.out


def test_the_readmes_policies_pass_the_tutorials_cases(tmp_path, command):
    for kind, block in blocks_in((ROOT / "docs/tutorial/index.md").read_text()):
        if kind != "cedar":
            append_to_its_file(tmp_path, block)
    (policies,) = [
        text for kind, text in blocks_in((ROOT / "README.md").read_text()) if kind == "cedar"
    ]
    (tmp_path / "cedar/readme.cedar").write_text(policies)
    (shown,) = [
        text for kind, text in blocks_in((ROOT / "README.md").read_text()) if kind == "yaml"
    ]
    config, load = tmp_path / "relayauth.yaml", YAML(typ="safe").load
    config.write_text(json.dumps(load(config) | load(shown)))
    tested = command("test", config, "--strict")
    assert tested.code == 0, tested.out + tested.err


def test_a_failed_case_says_what_a_newcomer_left_out(tmp_path, command):
    for _, block in blocks_in((ROOT / "docs/tutorial/index.md").read_text()):
        append_to_its_file(tmp_path, block)
    call = "caller: clerk-1, call: pay, arguments: {report_id: R-1, amount: 300}"
    cases = f"""
callers: {{clerk-1: {{claims: {{roles: [staff]}}}}}}
cases:
  - {{{call}, expect: allow}}
  - {{{call}, entities: {{Report: [{{id: R-1, owner: clerk-1}}]}}, history: {{paid: 300}}, expect: approval}}
"""
    (tmp_path / "cedar/expenses.test.yaml").write_text(cases)
    told = command("test", tmp_path / "relayauth.yaml").out
    assert told.count("list its rows under `entities`") == told.count("is not added to") == 1
