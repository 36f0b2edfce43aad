from itertools import product

import pytest

from relayauth.policy.cedar.files import parse_policies
from tests.benchmarks.review import write_project as crowd
from tests.review.projects import (
    ACME,
    CONFIG,
    GLOBEX,
    SERVER,
    VIEWERS,
    on_rows,
    opening,
    project,
    report,
)

PORT, NAME = "context.input.port", "context.input.name"


@pytest.fixture
def diff(tmp_path, command):
    def run(old, new, *flags, before=None, after=None, text=False):
        sides = project(tmp_path / "old", old, **before or {}), tmp_path / "new"
        outcome = command(
            "diff",
            sides[0],
            project(sides[1], new, **after or {}),
            *flags,
            *([] if text else ["--json"]),
        )
        return outcome if text else report(outcome) | {"code": outcome.code}

    return run


def only(found, direction="newly_allowed"):
    other = "newly_denied" if direction == "newly_allowed" else "newly_allowed"
    assert (found["code"], found[other], len(found[direction])) == (1, [], 1), found
    assert found["unfinished"] == []
    return found[direction][0]


def test_a_moved_boundary_yields_the_value_between(diff):
    change = only(diff(opening(f"{PORT} > 1024"), opening(f"{PORT} > 1023")))
    assert change["arguments"] == {"port": 1024}
    assert (change["before"]["outcome"], change["after"]["outcome"]) == ("deny", "allow")
    assert [policy["id"] for policy in change["after"]["policies"]] == ["rule"]


SOURCE = "context.input has source && context.input.source"
LEVEL = "context.input.options has level && context.input.options.level"


@pytest.mark.parametrize(
    ("template", "old", "new", "argument", "value"),
    [
        (PORT + " * 2 + 10 < {}", 100, 102, "port", 45),
        ('context.input.cost.lessThan(decimal("{}"))', "9.5", "9.5001", "cost", 9.5),
        (SOURCE + '.isInRange(ip("10.0.0.0/{}"))', 16, 15, "source", "10.1.0.0"),
        (NAME + ' like "{}*"', "dev-", "dev", "name", "dev"),
        ("context.input.labels.containsAll({})", '["a", "b"]', '["a"]', "labels", ["a"]),
        ("{}.containsAll(context.input.labels)", '["a"]', '["a", "b"]', "labels", ["b"]),
        (LEVEL + " {} 3", "<", "<=", "options", {"level": 3}),
        ("{} || !context.input.options.force", "false", "true", "options", {"force": True}),
        (f"(if context.input.options.force then 9 else {{}}) >= {PORT}", 20, 21, "port", 21),
        (
            'context.input has until && context.input.until {} datetime("2031-01-01")',
            *("<", "<=", "until", "2031-01-01T00:00:00.000Z"),
        ),
    ],
)
def test_a_boundary_of_every_type_yields_a_value(diff, template, old, new, argument, value):
    change = only(diff(opening(template.format(old)), opening(template.format(new))))
    assert change["arguments"][argument] == value
    assert not change["note"]


@pytest.mark.parametrize(
    ("old", "new", "key", "value"),
    [
        (
            "principal has level && principal.level > 3",
            "principal has level && principal.level > 2",
            "attributes",
            {"level": 3},
        ),
        ("false", 'principal in Group::"ops"', "groups", ["ops"]),
        ("false", 'principal == User::"acme/u-7"', "subject", "u-7"),
        ("false", 'principal has client && principal.client == "cli"', "client", "cli"),
        ("false", 'context.scopes.containsAll(["a", "b"])', "scopes", ["a", "b"]),
    ],
)
def test_callers_come_from_what_the_policy_mentions(diff, old, new, key, value):
    assert only(diff(opening(old), opening(new)))["caller"][key] == value


def test_a_change_of_hours_yields_a_time(diff):
    hours = 'context.now.toTime() < duration("{}h")'
    assert "T17:" in only(diff(opening(hours.format(17)), opening(hours.format(18))))["time"]


def test_each_added_member_of_a_list_has_its_own_example(diff):
    found = diff(opening(f"[80].contains({PORT})"), opening(f"[80, 443, 22].contains({PORT})"))
    assert sorted(one["arguments"]["port"] for one in found["newly_allowed"]) == [22, 443]


def test_an_overflow_that_a_rewrite_brings_in_is_a_denial(diff):
    level = "principal has level && principal.level"
    change = only(diff(opening(f"{level} > 4"), opening(f"{level} + 1 > 5")), "newly_denied")
    assert change["caller"]["attributes"] == {"level": 2**63 - 1}


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (opening(f"{PORT} > 1023"), opening(f"!({PORT} < 1024)", id_="renamed")),
        (opening(f"[1, 2].contains({PORT})"), opening(f"{PORT} == 2") + opening(f"{PORT} == 1")),
        (opening(f"{PORT} < 70000"), opening("true")),
        (
            opening('context.input.environment != "staging"'),
            opening('context.input.environment like "p*"'),
        ),
        (VIEWERS, VIEWERS + VIEWERS.replace("viewer", "admin")),
        (opening(f"{PORT} != 23"), opening("true") + opening(f"{PORT} == 23", "forbid")),
    ],
)
def test_a_rewording_is_proved_and_exits_0(diff, old, new):
    outcome = diff(old, new, text=True)
    assert outcome.code == 0, outcome.out
    assert "No difference was found" in outcome.out
    assert "Proved: both sides allow the same requests" in outcome.out


def test_a_dropped_owner_test_yields_another_users_row(diff):
    owner = "resource has owner && resource.owner"
    change = only(diff(on_rows(f"{owner} == principal"), on_rows("resource has owner")))
    assert change["row"]["owner"] != f"acme/{change['caller']['subject']}"


def test_a_policy_of_one_tenant_is_compared_in_that_tenant(diff):
    tenants = {"tenants": {"acme": ACME, "globex": GLOBEX}}
    found = diff("", {"tenants/globex/own.cedar": opening("true")}, before=tenants, after=tenants)
    assert only(found)["caller"]["tenant"] == "globex"


def tool(**declared):
    return {"tools": CONFIG["tools"] | {"open_port": declared}}


def clients(**named):
    return {"tenants": {"acme": ACME | {"clients": named}}}


def catalog(**entry):
    return tool(scopes=["write"]) | {"scopes": {"catalog": {"write": entry}}}


BOUND = {"tools": {"list_docs": {"rows": "Doc", "bind": {"argument": "path"}}}}


@pytest.mark.parametrize(
    ("before", "after", "action", "was"),
    [
        (tool(scopes=["write"]), {}, "open_port", "challenge"),
        (tool(confirm=True), {}, "open_port", "confirm"),
        (catalog(confirm=True), catalog(), "open_port", "confirm"),
        (catalog(resource_required=True), catalog(), "open_port", "deny"),
        (
            catalog(),
            catalog() | {"scopes": {"catalog": {"x": {"implies": "write"}}}},
            "open_port",
            "challenge",
        ),
        ({"scopes": {"connect": "a"}}, {}, "connect", "challenge"),
        ({"scopes": {"list": "a"}}, {}, "tools/list", "challenge"),
        (clients(a={}), clients(a={}, b={}), "connect", "rejected"),
        (clients(a={}), {}, "connect", "rejected"),
        ({}, {"tenants": {"acme": ACME, "globex": GLOBEX}}, "connect", "rejected"),
        (
            catalog() | clients(a={"max_scopes": "read"}),
            catalog() | clients(a={}),
            "open_port",
            "hidden",
        ),
        (BOUND, {}, "list_docs", "deny"),
        (
            BOUND | clients(a={"denied_resources": "/etc"}),
            BOUND | clients(a={}),
            "list_docs",
            "deny",
        ),
    ],
)
def test_a_config_change_counts_in_both_directions(diff, before, after, action, was):
    change = only(diff(VIEWERS, VIEWERS, before=before, after=after))
    assert (change["action"], change["before"]["outcome"]) == (action, was)
    reverse = only(diff(VIEWERS, VIEWERS, before=after, after=before), "newly_denied")
    assert (reverse["action"], reverse["after"]["outcome"]) == (action, was)


def test_each_role_that_gains_by_the_hierarchy_is_named(diff):
    roles = {"admin": ["viewer"], "viewer": [], "guest": ["viewer"], "auditor": ["viewer"]}
    policy = opening('principal in Role::"viewer"')
    found = diff(policy, policy, after={"principal": CONFIG["principal"] | {"roles": roles}})
    assert sorted(one["caller"]["roles"] for one in found["newly_allowed"]) == [
        ["auditor"],
        ["guest"],
    ]


def test_dropped_rows_yield_a_row_and_a_field_that_now_leave(diff):
    policies = 'permit (principal is User, action == Action::"list_docs", resource);'
    policies += on_rows("resource.size < 10")
    row, field = diff(policies, policies, after={"tools": {}})["newly_allowed"]
    assert (row["action"], row["field"], field["field"]) == ("list_docs", None, "secret")
    assert row["row"]["size"] >= 10 > field["row"]["size"]
    assert "not filtered" in row["after"]["message"]


def test_a_field_that_is_no_longer_guarded_is_a_gain(diff):
    entities = {"Doc": CONFIG["entities"]["Doc"] | {"guarded": []}}
    change = only(diff(on_rows("true"), on_rows("true"), after={"entities": entities}))
    assert (change["action"], change["field"]) == ("field:view", "secret")


def test_a_setting_that_no_proof_covers_is_named_without_its_value(diff):
    changed = ACME | {"claims": {"roles": "groups"}, "shared_secret": "s3cret" * 6}
    outcome = diff(VIEWERS, VIEWERS, after={"tenants": {"acme": changed}}, text=True)
    assert outcome.code == 1
    assert "tenants.acme.claims.roles\n  tenants.acme.shared_secret\n" in outcome.out
    assert "s3cret" not in outcome.out
    assert "Not proved" in outcome.out


def test_a_respelt_setting_is_no_change(diff):
    after = {"tenants": {"acme": ACME | {"cache_ttl": "1m", "verify": "jwt"}}, "audit": "a.jsonl"}
    assert diff(VIEWERS, VIEWERS, after=after)["code"] == 0


def test_a_tool_that_refuses_made_up_arguments_still_shows_its_change(diff):
    server = {
        "server": SERVER.replace(
            "    environment:",
            '    key: Annotated[str, Field(pattern="^K[0-9]$")],\n    environment:',
        )
    }
    change = only(diff(opening(f"{PORT} > 9"), opening(f"{PORT} > 8"), before=server, after=server))
    assert change["arguments"]["port"] == 9
    assert "refuses these made-up arguments" in change["note"]


def test_a_question_that_runs_out_of_time_is_undecided_and_exits_1(diff):
    """Sixteen groups cannot each have one of fifteen seats, which takes very long to find out."""
    seat = 'principal in Group::"{}-{}"'.format
    rules = [" || ".join(seat(g, s) for s in range(15)) for g in range(16)]
    for s, a in product(range(15), range(1, 16)):
        rules.append(f"!({seat(a, s)} && ({' || '.join(seat(b, s) for b in range(a))}))")
    forbids = "".join(opening(f"!({rule})", "forbid", f"f{n}") for n, rule in enumerate(rules))
    found = diff(forbids, forbids + opening("true"), "--timeout", "0.2")
    assert (found["code"], found["proved"], found["newly_allowed"]) == (1, False, [])
    assert found["unfinished"] == ["open_port: rule: the solver gave up after 0.2 s"]


@pytest.mark.slow
def test_one_change_among_many_policies_of_a_tool_is_decided(tmp_path, command):
    sides = [crowd(tmp_path / name, 1000, 1, changed) for name, changed in (("a", ()), ("b", {2}))]
    found = report(command("diff", *sides, "--json"))
    assert [one["arguments"]["port"] for one in found["newly_allowed"]] == [1026]
    assert found["unfinished"] == []


def test_widening_comes_first_and_markdown_keeps_values_as_code(diff):
    old, new = opening(f'{NAME} == "a"'), opening(f'{NAME} == "`<b>\\n# x"')
    out = diff(old, new, "--format", "markdown", text=True).out
    assert out.index("### Newly allowed") < out.index("### Newly denied")
    assert '  - call: `` {"port": 1, "name": "`<b>\\n# x"} ``\n' in out


def test_two_servers_do_not_share_their_sibling_modules(tmp_path, command):
    server = "import shared\n" + SERVER.replace(
        "@mcp.tool\ndef open", "@mcp.tool(tags=shared.TAGS)\ndef open"
    )
    policy = 'permit (principal is User, action in Action::"tag:safe", resource);'
    config = {"tools": {"list_docs": {"tags": "safe"}}}
    for side, tags in (("old", "set()"), ("new", "{'safe'}")):
        project(tmp_path / side, policy, server=server, **config)
        (tmp_path / side / "shared.py").write_text(f"TAGS = {tags}")
    outcome = command(
        "diff", tmp_path / "old/relayauth.yaml", tmp_path / "new/relayauth.yaml", "--json"
    )
    assert only(report(outcome) | {"code": outcome.code})["action"] == "open_port"


def test_a_wider_ceiling_for_registered_clients_is_shown_on_one(diff):
    def config(*scopes):
        return {
            "tenants": {"acme": ACME | {"client_id": "ours", "clients": {"app": {}}}},
            "scopes": {"catalog": {"read": {}, "write": {}}},
            "tools": {"open_port": {"scopes": ["write"]}},
            "consent": {"registration": {"max_scopes": scopes}},
        }

    found = diff(VIEWERS, VIEWERS, before=config("read"), after=config("read", "write"))
    change = only(found)
    assert (change["action"], change["caller"]["scopes"]) == ("open_port", ["write"])
    assert change["caller"]["client"].startswith("registered-")


def test_a_policy_that_both_sides_have_is_parsed_once_and_keeps_its_own_place():
    (old,) = parse_policies(VIEWERS, "old", "a.cedar")
    (new,) = parse_policies(f"\n{VIEWERS}", "new", "b.cedar", "acme")
    assert new.tree is old.tree
    assert (new.id, new.file, new.line, new.tenant) == ("b.cedar:2", "new", 2, "acme")
