"""A subject search passes over users, and still finds all whom an evaluation allows."""

import random

import pytest

from relayauth.decisions import search
from tests.decisions.ledger import act, invoice, question, start

TESTS = [
    'principal.grade == "senior"',
    "resource.owner == principal",
    "principal in resource.readers",
    "resource.clerk == principal.subject",
    "resource.folder.keeper == principal",
    'principal == User::"acme/u-17"',
    '["u-3", "u-48"].contains(principal.subject)',
    'principal.subject like "u-1*"',
    "context.input.deputy == principal",
    "principal.manager == principal.subject",
    'principal in Role::"admin"',
    "principal.mail == resource.clerk",
]
ATTRIBUTES = {"owner": "User", "readers": "Set<User>", "clerk": "String", "folder": "Folder"}
ENTITIES = {
    "Invoice": {"attributes": ATTRIBUTES, "source": {"file": "invoices.json"}},
    "Folder": {"attributes": {"keeper": "User"}, "source": {"file": "folders.json"}},
}
KNOWN = "principal has grade && principal has manager && principal has mail"


async def serve(site, draw, policies, maps_mail):
    ids = [f"u-{number}" for number in range(120)]
    users = [f"acme/{id_}" for id_ in ids]
    staff = [
        {"id": id_, "name": f"Name {id_}", "mail": f"{id_}@acme.example", "manager": "u-77"}
        | {"grade": draw.choice(["junior"] * 9 + ["senior"]), "groups": []}
        | {"roles": draw.choice([[]] * 9 + [["admin"]])}
        for id_ in ids
    ]
    row = {
        "id": "I-1",
        "owner": draw.choice(users),
        "readers": draw.sample(users, 3),
        "folder": "F",
    }
    row["clerk"] = draw.choice(ids) + draw.choice(["", "@acme.example"])
    files = {
        "staff": staff,
        "invoices": [row],
        "folders": [{"id": "F", "keeper": draw.choice(users)}],
    }
    names = {"grade": "grade", "manager": "manager", "mail": "mail" if maps_mail else "grade"}
    return ids, await start(
        site,
        policies=policies,
        files=files,
        entities=ENTITIES,
        actions={"view": {"resource": "Invoice", "input": {"deputy": "User"}}},
        principal={"attributes": dict.fromkeys(["grade", "manager", "post"], "String")},
        tenant={"claims": {"attributes": {"post": names.pop("mail"), **names}}},
    )


def policy(effect, test):
    condition = f"{KNOWN} && {test}".replace("mail", "post")
    return f'{effect} (principal, action == Action::"view", resource) when {{ {condition} }};\n'


@pytest.mark.parametrize("seed", range(24))
async def test_a_search_agrees_with_evaluating_each_user(modern_site, seed):
    draw = random.Random(seed)
    policies = policy("permit", TESTS[seed % len(TESTS)]) + policy("permit", draw.choice(TESTS))
    policies += policy("forbid", draw.choice(TESTS)) * (seed >= len(TESTS))
    ids, service = await serve(modern_site, draw, policies, maps_mail=draw.random() < 0.2)
    asked = question(None, act("view", deputy=draw.choice(ids)), invoice("I-1"))
    each = [{"subject": {"type": "user", "id": id_}} for id_ in ids]
    decisions = await service.decisions(asked | {"evaluations": each})
    allowed = sorted(id_ for id_, decision in zip(ids, decisions, strict=True) if decision)
    assert allowed or seed >= len(TESTS) or "clerk" in TESTS[seed]
    assert (
        await service.search("subject", asked | {"subject": {"type": "user"}}, limit=7) == allowed
    )


async def test_users_who_are_passed_over_do_not_end_a_page(modern_site, monkeypatch):
    monkeypatch.setattr(search, "CANDIDATE_USERS", 40)
    policies = policy("permit", 'principal == User::"acme/u-99"')
    _, service = await serve(modern_site, random.Random(0), policies, maps_mail=False)
    asked = question({"type": "user"}, act("view", deputy="nobody"), invoice("I-1"))
    assert await service.pages("subject", asked) == [["u-99"]]
