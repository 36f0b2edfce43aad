"""Examples that the tool takes, and changes that must not be left undecided."""

import json
import re
from ipaddress import ip_address
from itertools import count
from types import SimpleNamespace

import pytest

from relayauth.review.solver import query
from tests.review.projects import project, report
from tests.review.solver.test_no_false_proof import HEAD, on

SERVER = """
from pydantic import HttpUrl, IPvAnyAddress
@mcp.tool
def block(hosts: list[IPvAnyAddress]) -> str: ...
@mcp.tool
def page(size: Annotated[int, Field(json_schema_extra={"examples": {"small": {"value": 1}}})]): ...
@mcp.tool
def fetch(url: HttpUrl) -> str: ...
@mcp.tool
def label(names: list[str]) -> str: ...
@mcp.tool
def deploy(regions: list[Literal[tuple(f"r{n}" for n in range(40))]]) -> str: ...
@mcp.tool
def send(to: str | None = None) -> str: ...
@mcp.prompt
def brief(level: Literal["low", "high"], words: int = Field(le=9)) -> str: ...
"""


@pytest.fixture
def diff(tmp_path, command):
    def diff(action, before, after, server=SERVER):
        old = project(tmp_path / "old", on(action, before), server=HEAD + SERVER, tools={})
        new = project(tmp_path / "new", on(action, after), server=HEAD + server, tools={})
        found = report(command("diff", old, new, "--json", "--timeout", "60"))
        assert not any(one["note"] for one in found["newly_allowed"])
        return [one["arguments"] for one in found["newly_allowed"]], found["proved"]

    return diff


def test_a_prompts_argument_keeps_to_its_choices_and_limits(diff):
    low = 'context.input.level == "low"'
    assert diff("prompt:brief", low, 'context.input.level != "high"') == ([], True)
    assert diff("prompt:brief", low, "true")[0][0]["level"] == "high"
    assert diff("prompt:brief", "context.input.words <= 9", "true") == ([], True)


def test_a_url_is_one_that_validation_leaves_as_it_is(diff):
    tests = (f'context.input.url like "https://a.example{end}"' for end in ("/*", "*"))
    (arguments,), proved = diff("fetch", *tests)
    assert proved and not arguments["url"].startswith("https://a.example/")


@pytest.mark.parametrize(("before", "after"), [("{}", "true"), ("false", "!{}")])
def test_a_list_of_addresses_has_real_ones(diff, before, after):
    known = '[ip("192.0.2.1"), ip("10.0.0.1")].containsAll(context.input.hosts)'
    (arguments,), proved = diff("block", before.format(known), after.format(known))
    assert proved and {*map(ip_address, arguments["hosts"])} - {ip_address("192.0.2.1")}


def test_examples_that_a_schema_gives_as_a_mapping_are_passed_over(diff):
    assert diff("page", "context.input.size > 2", "context.input.size > 1") == ([{"size": 2}], True)


def test_an_argument_that_becomes_required(diff):
    before = 'context.input has to && context.input.to == "a"'
    required = SERVER.replace("to: str | None = None", "to: str")
    found, _ = diff("send", before, 'context.input.to like "a*"', required)
    assert found[0]["to"].startswith("a")


def test_one_more_value_in_a_long_list(diff):
    names = [f"name-{number}" for number in range(300)]
    lists = (names, [*names[:150], "more", *names[150:]], names[::-1])
    old, new, same = (f"{json.dumps(one)}.containsAll(context.input.names)" for one in lists)
    assert diff("label", old, new) == ([{"names": ["more"]}], True)
    assert diff("label", old, same) == ([], True)


def test_check_judges_long_lists(tmp_path, command):
    names = [f"name-{number}" for number in range(100)]
    wide, narrow, other = (
        f"{json.dumps(one)}.containsAll(context.input.names)"
        for one in (names, names[:50], ["x", *names[70:]])
    )
    never = f'{wide} && context.input.names.contains("x")'
    policies = "".join(on("label", one) for one in (wide, narrow, other, never))
    out = command("check", project(tmp_path, policies, server=HEAD + SERVER, tools={})).out
    found = re.findall(r"warning: policies.cedar:(\d) (is redundant|can never \w+)", out)
    assert found == [("2", "is redundant"), ("4", "can never apply")]


def test_a_list_argument_with_many_choices(diff):
    tests = [f"context.input.regions == {json.dumps(one)}" for one in (["r1"], ["r1", "r2"])]
    assert diff("deploy", *tests) == ([{"regions": ["r1", "r2"]}], True)
    assert diff("deploy", "false", 'context.input.regions.contains("r99")') == ([], True)


def test_an_example_is_not_made_plainer_once_the_time_is_up(diff, monkeypatch):
    asked, check = [], query.SolverQuery._check
    monkeypatch.setattr(
        query.SolverQuery, "_check", lambda *given: asked.append(1) or check(*given)
    )
    sides = ("label", "false", 'context.input.names.contains("a")')
    in_time, _ = diff(*sides)
    questions = len(asked)
    asked.clear()
    monkeypatch.setattr(query, "time", SimpleNamespace(monotonic=count(step=60).__next__))
    late, proved = diff(*sides)
    assert "a" in in_time[0]["names"] and "a" in late[0]["names"] and proved
    assert len(asked) < questions
