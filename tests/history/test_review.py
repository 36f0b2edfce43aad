"""`check`, `test`, `explain` and `diff` know of history."""

import asyncio
import json
import runpy

import pytest

from tests.harness import PERMIT_ALL, RESOURCE, write_project
from tests.history.shop import CAP, DOC_ROWS, REFUNDED, amounts, outcomes
from tests.history.test_results import ASK_FIRST, OPEN_FIRST, OPENED, SECRETS
from tests.review.projects import project
from tests.servers import forbid, permit

SERVER = "from tests.history.shop import shop\nmcp, _ = shop()\n"
CALLERS = "callers: {ann: {claims: {}}, bob: {claims: {}}}\n"


def shop_project(folder, policies=CAP, *, cases=None, history=REFUNDED, **config):
    config = DOC_ROWS | {"principal": {"roles": {"admin": []}}, "history": history} | config
    return project(folder, policies, server=SERVER, cases=cases and CALLERS + cases, **config)


def changed(**changes):
    definition = REFUNDED["refunded"] | changes
    return {"refunded": {key: value for key, value in definition.items() if value is not None}}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"within": None}, '"history.refunded.within" is missing'),
        ({"within": "91d"}, "at most 90 days"),
        ({"sum": "amount"}, "as in input.amount"),
        ({"sum": "context.input.amount"}, "as in input.amount"),
        ({"values": "input.order"}, "give sum or values, and not both"),
        ({"per": "tenant"}, "write [] for the whole tenant"),
        ({"per": {}}, "needs a value"),
        ({"sum": None, "values": "hosts.to"}, "cannot collect hosts"),
        ({"when": "result.ok"}, "cannot read the result"),
        ({"of": ["refund", "row:view"]}, "use two histories"),
        ({"of": "row:view"}, "a row has no input"),
        ({"of": "refnud"}, 'names nothing that the server runs; did you mean "refund"?'),
        ({"of": "tag:money"}, '"tag:money" names nothing'),
        ({"since": "rolback"}, 'did you mean "rollback"?'),
        ({"of": ["refund", "send"]}, 'send has no argument "amount"'),
        ({"sum": "input.order"}, 'the argument "order" of refund is not a number'),
        ({"of": "buy", "sum": "result.cots"}, 'has no field "cots"; did you mean "cost"?'),
        ({"per": "input.ordr"}, 'did you mean "order"?'),
        ({"per": "input.order", "since": "rollback"}, 'rollback has no argument "order"'),
        ({"when": 'context.input.ordr == "a"'}, 'did you mean "order"?'),
        ({"when": "context.input has ordr"}, "this test never holds"),
        ({"when": "principal has level"}, "this test never holds"),
        ({"when": "context.history.refunded > 1"}, "cannot read context.history"),
        ({"when": "true } unless { true"}, "write one Cedar condition"),
        ({"when": "1 +"}, "write one Cedar condition"),
    ],
    ids=repr,
)
def test_check_names_the_fault_in_a_definition(tmp_path, command, changes, message):
    outcome = command("check", shop_project(tmp_path, history=changed(**changes)))
    assert outcome.code != 0
    assert message in outcome.out + outcome.err
    assert "relayauth.yaml:" in outcome.out + outcome.err


@pytest.mark.parametrize(
    ("policy", "history", "message"),
    [
        (forbid("send", "context.history.refundd > 1"), REFUNDED, 'did you mean "refunded"?'),
        (forbid("send", "context.history has refundd"), REFUNDED, "this test never holds"),
        (forbid("send", "context has history"), {}, "this test never holds"),
        (forbid("send", "context.history.refunded > 1"), {}, "no `history` section"),
        (forbid("row:view", "context.history.refunded > 1"), REFUNDED, "rows have no history"),
        (
            forbid("send", "context.history.refunded > 1"),
            changed(per="input.order"),
            'kept per input.order, and send has no argument "order"',
        ),
        (
            forbid("buy", "context.history.refunded > 1"),
            changed(of="buy", sum="input.cost"),
            'write context.history.refunded.greaterThan(decimal("1.0"))',
        ),
    ],
)
def test_check_names_the_fault_in_a_policy(tmp_path, command, policy, history, message):
    outcome = command("check", shop_project(tmp_path, PERMIT_ALL + policy, history=history))
    assert outcome.code != 0
    assert message in outcome.out


def test_check_finds_a_reader_whose_resource_is_never_counted(tmp_path, command):
    tools = {"refund": {"resource": {"entity": "Doc", "argument": "order"}}}
    policies = PERMIT_ALL + forbid("send", "context.history.refunded > 1")
    config = shop_project(tmp_path, policies, history=changed(per="resource"), tools=tools)
    assert "the resource of send is a Server, not a Doc" in command("check", config).out


def test_check_warns_of_a_history_that_nothing_reads_and_the_schema_has_it(tmp_path, command):
    config = shop_project(tmp_path, PERMIT_ALL)
    assert "no policy reads context.history.refunded" in command("check", config).out
    assert "history: {\n      refunded: Long," in command("schema", config).out


SEQUENCE = """
cases:
  - {caller: ann, call: refund, arguments: {amount: 201}, expect: deny}
  - {caller: ann, call: refund, arguments: {amount: 1}, history: {refunded: 201}, expect: deny}
  - {caller: ann, call: refund, arguments: {amount: 1}, history: {refunded: null}, expect: deny}
  - name: a day's budget
    caller: ann
    steps:
      - {call: refund, arguments: {amount: 150}, expect: allow}
      - {call: refund, arguments: {amount: 100}, after: 23h, expect: deny}
      - {call: refund, arguments: {amount: 100}, caller: bob, expect: allow}
      - {call: refund, arguments: {amount: 200}, after: 1h, expect: allow}
  - name: what was read
    caller: ann
    steps:
      - {call: get_ticket, arguments: {id: 7}, fails: true, expect: allow}
      - {call: close_ticket, arguments: {id: 7}, expect: deny}
      - {call: get_ticket, arguments: {id: 7}, expect: allow}
      - {call: close_ticket, arguments: {id: 7}, expect: allow}
      - {call: send, arguments: {to: a}, expect: allow}
      - call: search
        arguments: {ids: []}
        result: [{id: plans, secret: true, size: 1, owner: ann}]
        kept: [plans]
      - {call: send, arguments: {to: a}, expect: confirm}
"""


def test_a_case_can_give_the_values_or_be_a_sequence(tmp_path, command):
    policies, history = CAP + ASK_FIRST + OPEN_FIRST, REFUNDED | OPENED | SECRETS
    config = shop_project(tmp_path, policies, history=history, cases=SEQUENCE)
    assert command("test", config).out.startswith("5 passed, 0 failed; 4 of 4 policies")
    wrong = SEQUENCE.replace("after: 1h", "after: 59m")
    outcome = command("test", shop_project(tmp_path, policies, history=history, cases=wrong))
    assert "FAILED a day's budget\n  step 4, at line 13: ann: refund" in outcome.out
    assert 'history: {"refunded": 350}' in outcome.out


@pytest.mark.parametrize(
    ("case", "message"),
    [
        ("{caller: ann, call: send, history: {refundd: 1}, expect: deny}", "did you mean"),
        ("{caller: ann, call: send, history: {refunded: a}, expect: deny}", "not a whole number"),
        ("{caller: ann, steps: [{call: send}]}", "expects nothing"),
        ("{caller: ann, steps: [{call: sned, expect: hidden}]}", 'did you mean "send"'),
        ("{caller: ann, steps: [{caller: an, call: send, expect: deny}]}", 'no caller "an"'),
        ("{caller: ann, expect: deny, steps: {call: send, expect: deny}}", "belongs to a step"),
    ],
)
def test_a_case_that_would_prove_nothing_is_refused(tmp_path, command, case, message):
    outcome = command("test", shop_project(tmp_path, cases=f"cases: [{case}]"))
    assert (outcome.code, message in outcome.err) == (2, True), outcome


def test_an_invariant_covers_every_value_of_a_history(tmp_path, command):
    never = (
        '(principal, action == Action::"refund", resource) when { context.history.refunded > N }'
    )
    for cap, code in (("200", 0), ("199", 1)):
        invariant = json.dumps([{"name": "the cap", "never": never.replace("N", cap)}])
        outcome = command("test", shop_project(tmp_path, cases=f"invariants: {invariant}"))
        assert outcome.code == code, outcome
    assert 'history {"refunded": 200}' in outcome.out


def test_explain_shows_the_values(tmp_path, command):
    config = shop_project(tmp_path, cases="cases: []")
    flags = (
        "explain",
        config,
        "--caller",
        "ann",
        "--call",
        "refund",
        "--arguments",
        '{"amount": 5}',
    )
    assert "read: history.refunded 5, if nothing came before this call" in command(*flags).out
    outcome = command(*flags, "--history", '{"refunded": 250}')
    assert "refund: never if history.refunded > 200" in outcome.out
    assert "decision: deny" in outcome.out
    assert "read: history.refunded 250, as given" in outcome.out
    assert 'no history "spent"' in command(*flags, "--history", '{"spent": 1}').err


def test_diff_shows_a_changed_cap_and_proves_an_equal_one(tmp_path, command):
    old = shop_project(tmp_path / "old")
    wider = shop_project(tmp_path / "wider", CAP.replace("200", "300"))
    (change,) = json.loads(command("diff", old, wider, "--json").out)["newly_allowed"]
    assert 200 < change["history"]["refunded"] <= 300
    same = shop_project(tmp_path / "same", CAP.replace("> 200", ">= 201"))
    assert "Proved: both sides allow the same" in command("diff", old, same).out


BY_TAG = {"history": changed(of=["refund", "tag:money"], sum=None)}
BY_ROLE = {"history": changed(when='principal in Role::"admin"')}
OF_ROWS = {"history": changed(of="row:view", sum=None)}


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ({}, {"history": changed(within="1h")}, "history.refunded.within"),
        ({}, {"history": changed(per=[])}, "history.refunded.per"),
        ({}, {"history": changed(when="false")}, "history.refunded.when"),
        (
            BY_TAG | {"tools": {"buy": {"tags": "money"}, "send": {"tags": "money"}}},
            BY_TAG | {"tools": {"buy": {"tags": "money"}}},
            "history.refunded (which calls",
        ),
        (OF_ROWS, OF_ROWS | {"tools": {"search": {"rows": "Doc"}}}, "history.refunded (which"),
        (
            BY_ROLE | {"principal": {"roles": {"admin": [], "boss": "admin"}}},
            BY_ROLE | {"principal": {"roles": {"admin": [], "boss": []}}},
            "history.refunded.when (what it can test",
        ),
    ],
)
def test_diff_names_whatever_changes_what_is_recorded(tmp_path, command, old, new, named):
    sides = shop_project(tmp_path / "old", **old), shop_project(tmp_path / "new", **new)
    outcome = command("diff", *sides)
    assert (outcome.code, named in outcome.out, "Not proved" in outcome.out) == (1, True, True)


async def test_diff_replays_the_values_that_were_read(modern_site, tmp_path, command):
    old = shop_project(tmp_path / "old")
    await modern_site.start(
        runpy.run_path(tmp_path / "old/server.py")["mcp"], CAP, history=REFUNDED
    )
    await outcomes(modern_site.user(), "refund", *amounts(100, 60, 60))

    async def replayed(new):
        flags = ("--audit", modern_site.folder / "audit.jsonl", "--json")
        return json.loads((await asyncio.to_thread(command, "diff", old, new, *flags)).out)["audit"]

    tighter = await replayed(shop_project(tmp_path / "tighter", CAP.replace("200", "150")))
    assert [change["history"] for change in tighter["newly_denied"]] == [{"refunded": 160}]
    assert (tighter["replayed"], tighter["newly_allowed"]) == (3, [])
    shorter = await replayed(shop_project(tmp_path / "shorter", history=changed(within="1h")))
    assert (shorter["replayed"], shorter["incomplete"]) == (0, 3)


@pytest.mark.parametrize("per", ["input.apps", "resource"])
async def test_diff_does_not_replay_a_call_that_had_several_keys(
    modern_site, tmp_path, command, per
):
    config = {
        "history": {"tries": {"of": "deploy", "per": per, "within": "1h"}},
        "entities": {"App": {}},
        "tools": {"deploy": {"resource": {"entity": "App", "argument": "apps"}}},
    }
    policies = PERMIT_ALL + forbid("deploy", "context.history.tries > 5")
    old = shop_project(tmp_path / "old", policies, **config)
    new = shop_project(tmp_path / "new", policies.replace("5", "1"), **config)
    await modern_site.start(runpy.run_path(tmp_path / "old/server.py")["mcp"], policies, **config)
    await outcomes(modern_site.user(), "deploy", {"apps": ["a"]}, {"apps": ["b", "a"]})
    flags = ("--audit", modern_site.folder / "audit.jsonl", "--json")
    audit = json.loads((await asyncio.to_thread(command, "diff", old, new, *flags)).out)["audit"]
    assert (audit["replayed"], audit["incomplete"]) == (1, 1)


def test_money_with_cents_gets_advice_that_works_and_no_false_warning(tmp_path, command):
    (tmp_path / "server.py").write_text(
        "from fastmcp import FastMCP\nmcp = FastMCP('shop')\n@mcp.tool\ndef pay(fee: float): ...\n"
    )
    config = {
        "resource": RESOURCE,
        "server": "server.py:mcp",
        "tenants": {"acme": {"issuer": "https://sso.acme.example"}},
        "history": {"fees": {"of": "pay", "sum": "input.fee", "within": "1d"}},
    }
    advice = '.greaterThan(decimal("40.50"))'
    for test in (" > 40.50", ' > decimal("40.50")', advice):
        path = write_project(tmp_path, config, permit("pay", f"!(context.history.fees{test})"))
        checked = command("check", path)
        assert "limits nothing" not in checked.out
        assert (checked.code == 0) == (test == advice)
        assert test == advice or advice in checked.out
