"""What a reviewer is told of a declared action is what the routes answer."""

import asyncio
import itertools
import json

import pytest

from tests.decisions.ledger import act, invoice, start, user
from tests.harness import RESOURCE, write_project

POLICIES = """
permit (principal is User, action, resource) unless { context.input has reversible && !context.input.reversible };
forbid (principal in Group::"barred", action, resource);
forbid (principal, action, resource) when { resource.stage == "booked" } unless { principal has grade && principal.grade == "senior" };
"""


async def test_cases_pass_that_expect_what_the_routes_answer(modern_site, command):
    entities = {"Invoice": {"attributes": {"stage": "String"}}}
    service = await start(modern_site, None, POLICIES, entities=entities, tenant={"source": None})
    claims = [
        {},
        {"groups": None},
        {"groups": []},
        {"groups": ["barred"]},
        {"groups": [], "grade": "senior"},
    ]
    callers = {f"u{n}": {"claims": one, "token": False} for n, one in enumerate(claims)}
    cases, stages = [], ({}, {"stage": "draft"}, {"stage": "booked"})
    for name, stage, given in itertools.product(callers, stages, ({}, {"reversible": False})):
        subject = user(name, **callers[name]["claims"])
        await service.ask(subject, act("void", **given), invoice("I-1", **stage))
        case = {"caller": name, "call": "void", "arguments": {"resource": "I-1", **given}}
        case["entities"] = {"Invoice": [{"id": "I-1", **stage}]}
        cases.append(case | {"expect": modern_site.audit("decision")[-1]["outcome"]})
    assert {one["expect"] for one in cases} == {"allow", "deny", "hidden"}
    suite = json.dumps({"callers": callers, "cases": cases})
    (modern_site.folder / "cedar/all.test.yaml").write_text(suite)
    outcome = await asyncio.to_thread(command, "test", modern_site.config)
    assert (outcome.code, "30 passed, 0 failed" in outcome.out) == (0, True), outcome


@pytest.mark.parametrize(
    ("given", "said"),
    [
        ({"actions": {"row:view": {}}}, "an action's name cannot"),
        ({"actions": {"view": {"resource": "Nothing"}}}, 'unknown type "Nothing"'),
        ({"actions": {"view": {"input": {"resource": "String"}}}}, "holds the id of the resource"),
        ({"actions": {"view": {"input": {"__entity": "String"}}}}, "Cedar reserves"),
        ({"decisions": {"scope": "ask", "types": {"Token": "User"}}}, "stands for a relayed token"),
        ({"decisions": {"scope": "ask"}, "scopes": {"connect": "ask"}}, "only services get"),
    ],
)
def test_check_names_what_is_wrong_with_the_new_keys(tmp_path, command, given, said):
    config = {"resource": RESOURCE, "tenants": {"acme": {"issuer": "https://a.example"}}, **given}
    outcome = command("check", "--strict", write_project(tmp_path, config))
    assert (outcome.code > 0, said in outcome.out + outcome.err) == (True, True), outcome
