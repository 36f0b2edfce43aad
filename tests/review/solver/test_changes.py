"""Model-written changes that widen access in ways that are easy to miss, and some that do not."""

import subprocess
import sys

import pytest

from tests.review.projects import ACME, CONFIG, GLOBEX, SERVER, VIEWERS, opening, project, report

NAME, LABELS, PORT = "context.input.name", "context.input.labels", "context.input.port"
SOURCE = "context.input has source && context.input.source"


@pytest.fixture
def diff(tmp_path, command):
    def run(old, new, before=None, **config):
        sides = (
            project(tmp_path / "old", old, **config | (before or {})),
            project(tmp_path / "new", new, **config),
        )
        outcome = command("diff", *sides, "--json")
        return report(outcome) | {"code": outcome.code}

    return run


def hours(offset, start=9, end=17):
    local = f'context.now.offset(duration("{offset}")).toTime()'
    return f'{local} >= duration("{start}h") && {local} < duration("{end}h")'


def like(*patterns, joined=" && "):
    return joined.join(f'{NAME} like "{one}"' for one in patterns)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (hours("-5h"), hours("-4h")),
        (hours("5h30m"), hours("5h30m", end=18)),
        (hours("1h"), f"{hours('1h')} || {hours('2h')}"),
        (f'{LABELS}.containsAll(["a", "b", "c"])', f'{LABELS}.containsAny(["a", "b", "c"])'),
        (f'["a", "b"].containsAll({LABELS})', f'["a", "b"].containsAny({LABELS})'),
        (like("dev-*", "*-eu-*", "*-test"), like("dev-*", "*-eu*", "*-test")),
        (like("dev-*", "*-eu-*", "*-test"), like("dev-*", "*-test")),
        (like("a*b*c"), like("a*", "*b*", "*c*")),
        (f"{like('a*', '*z')} && !({like('*m*')})", f"{like('a*', '*z')} && !({like('*mm*')})"),
        (f"{PORT} * {PORT} < 1000", f"{PORT} * {PORT} < 1025"),
        (f'{SOURCE}.isInRange(ip("10.0.0.0/8")) && false', f'{SOURCE} == ip("10.0.0.0/8")'),
        (f'{NAME} == "\U0010fffd"', f'{NAME} like "\U0010fffd*"'),
    ],
)
def test_a_widening_has_an_example_that_the_tool_takes(diff, old, new):
    found = diff(opening(old), opening(new))
    assert (found["code"], found["unfinished"]) == (1, [])
    assert found["newly_allowed"]
    for change in found["newly_allowed"]:
        assert (change["before"]["outcome"], change["after"]["outcome"]) in [
            ("deny", "allow"),
            ("hidden", "allow"),
        ]
        assert not change["note"]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (hours("-5h"), hours("0h", 14, 22)),
        (hours("1h"), hours("-23h")),
        (f'{LABELS}.containsAll(["a", "b"])', f'{LABELS}.contains("b") && {LABELS}.contains("a")'),
        (
            f'!{LABELS}.containsAny(["a", "b"])',
            f'!({LABELS}.contains("a") || {LABELS}.contains("b"))',
        ),
        (like("a*z"), like("a*", "*z")),
        (like("dev-*", "dev-eu-*", "dev-us-*", joined=" || "), like("dev-*")),
        (
            like(*(f"team-{n}-*" for n in range(90)), joined=" || "),
            like(*(f"team-{89 - n}-*" for n in range(90)), joined=" || "),
        ),
        (f'{SOURCE}.isInRange(ip("10.0.0.0/8"))', f'{SOURCE}.isInRange(ip("10.9.9.9/8"))'),
        (
            'context.input.cost.lessThan(decimal("9.5"))',
            'context.input.cost.lessThanOrEqual(decimal("9.4999"))',
        ),
        (f"if {PORT} > 9 then context.confirmed else true", f"{PORT} <= 9 || context.confirmed"),
    ],
)
def test_a_rewording_is_proved(diff, old, new):
    found = diff(opening(old), opening(new))
    assert (found["code"], found["proved"]) == (0, True), found


def test_a_test_for_an_argument_that_a_local_tool_refuses_changes_nothing(diff):
    lacking = opening("context.input has zone", "forbid", "zone")
    assert diff(opening("true") + lacking, opening("true"))["code"] == 0


def test_two_halves_of_a_range_are_not_the_range(diff):
    halves = " || ".join(f'({SOURCE}.isInRange(ip("10.{one}.0.0/9")))' for one in (0, 128))
    found = diff(opening(halves), opening(f'{SOURCE}.isInRange(ip("10.0.0.0/8"))'))
    assert [one["arguments"]["source"] for one in found["newly_allowed"]] == ["10.0.0.0/8"]


def test_a_default_outside_the_limits_is_a_value_too(diff):
    server = SERVER.replace("le=65535)],", "le=65535)] = 0,")
    found = diff(opening(f"{PORT} > 0"), opening("true"), server=server)
    assert [one["arguments"]["port"] for one in found["newly_allowed"]] == [0]


def test_an_example_keeps_to_the_limits_of_every_argument(diff):
    more = """
    rate: Annotated[float, Field(gt=0, lt=1)],
    size: Annotated[int, Field(ge=7, multiple_of=5)],
    key: Annotated[str, Field(min_length=12)],
    day: date,
    pair: tuple[int, int],
    either: int | list[int],
    environment:"""
    server = SERVER.replace("\n    environment:", more).replace(
        "import datetime", "import date, datetime"
    )
    reads = 'context.input.key like "k*" && context.input.pair.contains(3)'
    for new in ("true", reads):
        (change,) = diff("", opening(new), server=server)["newly_allowed"]
        assert not change["note"], change["arguments"]


def test_a_schema_that_no_value_fits_proves_nothing(diff):
    server = SERVER.replace("cost: float = 0,", "cost: Literal[0.00001] | None = None,")
    costly = opening(
        'context.input has cost && context.input.cost == decimal("1.0")', "forbid", "f"
    )
    found = diff(costly, costly + opening("true"), server=server)
    assert (found["code"], found["proved"]) == (1, False)


def test_an_older_version_of_a_tool_is_compared_without_the_limits_of_the_latest(diff):
    server = SERVER.replace("@mcp.tool\ndef open_port", '@mcp.tool(version="2")\ndef open_port')
    server += '\n@mcp.tool(name="open_port", version="1")\ndef older(port: int): ...\n'
    (change,) = diff(opening(f"{PORT} <= 65535"), opening("true"), server=server)["newly_allowed"]
    assert change["arguments"]["port"] > 65535


def test_a_change_that_one_tenants_client_alone_feels_is_found(diff):
    narrow = {"clients": {"a": {"max_scopes": "read"}}}
    tenants = {"acme": ACME | narrow, "globex": GLOBEX | {"clients": {"b": {}}}}
    found = diff("", opening('context.scopes.contains("write")'), tenants=tenants)
    assert [
        (one["caller"]["tenant"], one["caller"]["client"]) for one in found["newly_allowed"]
    ] == [("globex", "b")]


ASKS = {"catalog": {"risky": {"confirm": True}, "other": {}}}
NEEDS = opening("true") + opening('{} && !context.scopes.contains("risky")', "forbid", "a")
NEEDS += opening(f'{PORT} == 7 && !context.scopes.contains("other")', "forbid", "b")


def test_a_scope_that_asks_the_person_counts_where_the_policies_need_it(diff):
    old, same = (NEEDS.replace("{}", one) for one in (f"{PORT} < 9", f"{PORT} <= 8"))
    assert diff(old, same, scopes=ASKS)["code"] == 0
    unasked = {"catalog": {"risky": {}, "other": {}}}
    (change,) = diff(old, old, {"scopes": ASKS}, scopes=unasked)["newly_allowed"]
    assert (change["before"]["outcome"], change["arguments"]["port"] < 9) == ("confirm", True)


def test_what_the_engine_does_not_confirm_is_undecided_and_no_example(diff):
    """Terms leave open whether a path is inside a bound, so they cannot see that these agree."""
    tools = CONFIG["tools"] | {"list_docs": {"bind": {"argument": "path"}}}
    old, new = (
        {"acme": ACME | {"clients": {"a": {"allowed_resources": one}}}}
        for one in (["/a"], ["/a", "/a/b"])
    )
    found = diff(VIEWERS, VIEWERS, {"tenants": old}, tenants=new, tools=tools)
    assert (found["code"], found["proved"], found["newly_allowed"]) == (1, False, [])
    assert "list_docs: bind path: the solver could not rule out" in found["unfinished"][0]


@pytest.mark.slow
def test_serving_does_not_import_the_solver():
    modules = "relayauth.auth, relayauth.cli, relayauth.cli.serve, relayauth.loading.offline"
    code = f"import sys, {modules}; sys.exit('cvc5' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
