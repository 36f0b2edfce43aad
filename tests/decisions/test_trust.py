"""Who may ask, about whom; what is written down; and what an outage looks like."""

import asyncio
import json

import pytest
from fastmcp import FastMCP

from relayauth.testing import IdentityProvider
from tests.decisions.ledger import (
    ACTIONS,
    INVOICES,
    POLICIES,
    SCOPE,
    STAFF,
    Service,
    act,
    invoice,
    question,
    start,
    thing,
    token,
    user,
)
from tests.decisions.test_protocol import GOOD, PATHS, SEARCHES
from tests.harness import eventually

ANYONE = 'permit (principal, action == Action::"view", resource);\n'


@pytest.fixture
def other_provider():
    with IdentityProvider() as provider:
        yield provider


async def two_tenants(site, other, **globex):
    acme = {"issuer": site.provider.issuer, "source": {"file": "staff.json"}}
    rows = [{"id": "I-1", "tenant": "acme"}, {"id": "G-1", "tenant": "globex"}]
    entity = {"attributes": {"tenant": "Tenant"}, "source": {"file": "invoices.json"}}
    acmes = await start(
        site,
        policies=ANYONE,
        files={"invoices": rows},
        entities={"Invoice": entity},
        tenants={"acme": acme, "globex": {"issuer": other.issuer, **globex}},
    )
    return acmes, Service(site, other.token("theirs", audience=site.resource, scopes=SCOPE))


async def test_only_a_token_with_the_scope_may_ask(modern_site):
    site = modern_site
    service = await start(site, scopes={"connect": "mcp:connect"})
    for path, body in PATHS.items():
        assert (await service.post(path, body)).status_code == 200  # it needs no other scope
        nobody = await site.http.post(f"{site.origin}/access/v1/{path}", json=body)
        expired = await Service(site, site.token(scopes=SCOPE, expires_in=-900)).post(path, body)
        a_user = await Service(site, site.token(scopes="mcp:connect")).post(path, body)
        assert [one.status_code for one in (nobody, expired, a_user)] == [401, 401, 403]
        assert all(SCOPE in one.headers["www-authenticate"] for one in (nobody, expired, a_user))
    assert {line["outcome"] for line in site.audit("connect")} == {"challenge"}
    twice = [("Authorization", f"Bearer {service.bearer}")] * 2
    reply = await site.http.post(f"{site.origin}/access/v1/evaluation", json=GOOD, headers=twice)
    assert reply.status_code == 400


async def test_revocation_reaches_the_asker_and_the_subject(service, command):
    site = service.site
    relayed = token(site.token("clerk"))
    assert await service.allows(relayed, "view", "I-1")
    for subject in ("clerk", "app1-service"):
        flags = ("--tenant", "acme", "--subject", subject)
        assert (await asyncio.to_thread(command, "revoke", site.config, *flags)).code == 0
        if subject == "clerk":
            reply = await service.ask(relayed, "view", "I-1")
            assert reply == {
                "decision": False,
                "context": {"reason": "The token was refused: revoked"},
            }
    assert (await service.post("evaluation", GOOD)).status_code == 401


async def test_a_service_learns_nothing_of_another_tenant(modern_site, other_provider):
    site = modern_site
    acmes, globexs = await two_tenants(site, other_provider)
    theirs = other_provider.token("clerk", audience=site.resource)
    stale = other_provider.token("clerk", audience=site.resource, expires_in=-900)
    assert await globexs.allows(token(theirs), "view", "G-1")
    answers = [await acmes.ask(token(one), "view", "G-1") for one in (theirs, stale, "junk")]
    assert answers == [{"decision": False, "context": {"reason": "The token was refused"}}] * 3
    for claimed in ({}, {"tenant": "acme"}, {"tenant": "globex"}):
        assert not await acmes.allows(user("clerk", **claimed), "view", invoice("G-1", **claimed))
    assert not await acmes.allows("clerk", "view", invoice("I-1", tenant="globex"))
    assert await acmes.search("resource", SEARCHES["resource"]) == ["I-1"]
    assert await globexs.search("resource", SEARCHES["resource"]) == ["G-1"]
    assert "has no source" in (await globexs.post("search/subject", SEARCHES["subject"])).json()


async def test_users_are_not_listed_from_a_source_that_two_tenants_have(
    modern_site, other_provider
):
    acmes, _ = await two_tenants(modern_site, other_provider, source={"file": "staff.json"})
    response = await acmes.post("search/subject", SEARCHES["subject"])
    assert (response.status_code, "another tenant" in response.json()) == (400, True)
    assert "another tenant" in (await acmes.ask("clerk", "view", "I-1"))["context"]["reason"]
    assert await acmes.allows(token(modern_site.token("clerk")), "view", "I-1")


async def test_a_page_token_holds_for_one_asker_and_query(service):
    site, body = service.site, SEARCHES["resource"]
    page = {"limit": 1}
    page["token"] = (await service.ok("search/resource", body | {"page": page}))["page"][
        "next_token"
    ]
    another = Service(site, site.token("another-service", scopes=SCOPE))
    for asker, path, change in (
        (another, "resource", {}),
        (service, "resource", {"subject": user("chief")}),
        (service, "resource", {"subject": user("clerk", grade="senior")}),
        (service, "resource", {"action": act("amend")}),
        (service, "resource", {"context": {"a": 1}}),
        (service, "resource", {"page": page | {"limit": 2}}),
        (service, "resource", {"page": {"token": page["token"][:-6] + "AAAAA="}}),
        (service, "resource", {"page": {"token": "é"}}),
        (service, "subject", GOOD),
    ):
        response = await asker.post(f"search/{path}", body | {"page": page} | change)
        assert (response.status_code, response.json()[:10]) == (400, "page.token"), change
    with_a_new_token = await Service(site).ok("search/resource", body | {"page": page})
    assert with_a_new_token["results"] == [invoice("I-2")]


async def test_each_decision_is_audited_with_the_asker_and_the_subject(service):
    site, relayed = service.site, service.site.token("chief", jti="relayed-1")
    items = [question("clerk", "amend", "I-1"), question(token(relayed), "amend", "I-1")]
    await service.post("evaluations", {"evaluations": items}, headers={"X-Request-ID": "r-1"})
    allowed, denied = site.audit("decision")
    assert allowed["asker"] == denied["asker"]
    assert allowed["asker"].pop("token_id")
    assert allowed["asker"] == {"subject": "app1-service", "client": "app1", "request_id": "r-1"}
    keys = ("outcome", "tenant", "subject", "tool", "resource", "policies", "token_id")
    assert [[one.get(key) for key in keys] for one in (allowed, denied)] == [
        ["allow", "acme", "clerk", "amend", 'Invoice::"I-1"', ["by-stage"], None],
        ["deny", "acme", "chief", "amend", 'Invoice::"I-1"', [], "relayed-1"],
    ]
    assert allowed["entities"] == {"Invoice": {"I-1": {"stage": "draft"}}}
    assert allowed["policy_version"] == denied["policy_version"]
    await service.search("resource", question("chief", "amend", {"type": "invoice"}))
    (search,) = site.audit("search")
    assert (search["asker"]["subject"], search["subject"]) == ("app1-service", "chief")
    assert (search["searched"], search["results"]) == ("resource", ["I-2"])


async def test_a_token_is_never_logged_or_echoed(service, caplog):
    site, said = service.site, []
    for text in (site.token("clerk"), site.token("clerk", expires_in=-900), "opaque-" + "s" * 40):
        for subject in (token(text), thing("jwt", text), {"id": text}, token([text]), text):
            for path, body in PATHS.items():
                said.append((await service.post(path, body | {"subject": subject})).text)
            said.append(
                (await service.post("evaluations", {"evaluations": [{"subject": subject}]})).text
            )
        assert text[-30:] not in json.dumps([said, site.audit(), caplog.text])


async def test_an_outage_is_a_503_and_no_answer(modern_site, desk):
    async def fail():
        raise ConnectionError("db.internal is away")

    actions = {"close": {"resource": "Ticket"}}
    policies = 'permit (principal, action == Action::"close", resource);'
    service = await start(modern_site, None, policies, entities=desk.entities(), actions=actions)
    body = question("clerk", "close", thing("ticket", "T-1"))
    assert (await service.ok("evaluation", body))["decision"]
    desk.before = fail
    for path, more in (
        ("evaluation", {}),
        ("evaluations", {"evaluations": [{"action": act("other")}, {}, {}]}),
        ("search/action", {}),
        ("search/subject", {}),
    ):
        response = await service.post(path, body | more)
        assert (response.status_code, response.headers["retry-after"]) == (503, "1")
        assert "db.internal" not in response.text
    outages = modern_site.audit("decision")[1:]
    assert [one["outcome"] for one in outages] == ["unavailable"] * 4
    assert "db.internal is away" in outages[0]["detail"]


async def test_a_provider_that_is_down_is_a_503(modern_site):
    site = modern_site
    service = await start(site, tenant={"verify": ["jwt", "userinfo"]})
    relayed = site.token("clerk")
    assert await service.allows("clerk", "view", "I-1")
    site.provider.close()
    response = await service.post("evaluation", question(token(relayed), "view", "I-1"))
    assert response.status_code == 503


async def test_no_answer_is_given_that_cannot_be_audited(service):
    log = service.site.folder / "audit.jsonl"
    assert await service.allows("clerk", "view", "I-1")
    log.unlink()
    log.mkdir()
    for path, body in (*PATHS.items(), ("evaluations", {"evaluations": [GOOD, GOOD]})):
        assert (await service.post(path, body)).status_code == 503


async def test_a_claim_that_nothing_gives_is_unknown_and_is_named(modern_site):
    policies = ANYONE + 'forbid (principal in Group::"barred", action, resource);'
    service = await start(modern_site, policies=policies)
    reply = await service.ask("clerk", "view", "I-1")
    assert (reply["decision"], reply["context"]["unknown"]) == (False, ["groups"])
    assert await service.allows(user("clerk", groups=[]), "view", "I-1")
    barred = await service.ask(user("clerk", groups=["barred"]), "view", "I-1")
    assert (barred["decision"], "unknown" in barred["context"]) == (False, False)


BARRED = ANYONE + 'forbid (principal in Group::"barred", action, resource);'


async def test_a_field_that_a_users_row_leaves_out_is_unknown(modern_site):
    staff = [{"id": "clerk"}, {"id": "chief", "groups": ["barred"]}, {"id": "temp", "groups": []}]
    service = await start(modern_site, policies=BARRED, files={"staff": staff})
    answers = [await service.allows(one, "view", "I-1") for one in ("clerk", "chief", "temp", "x")]
    assert answers == [False, False, True, False]
    for kind, results in (("subject", [user("temp")]), ("resource", []), ("action", [])):
        reply = await service.ok(f"search/{kind}", SEARCHES[kind])
        assert (reply["results"], reply["context"]) == (results, {"unknown": ["groups"]})
    hidden, absent = [await service.ask("clerk", one, "I-1") for one in ("view", "other")]
    assert hidden["context"].keys() == absent["context"].keys()


async def test_a_nested_claim_is_known_only_if_all_of_its_path_is_given(modern_site):
    service = await start(modern_site, policies=BARRED, tenant={"claims": {"groups": "org.groups"}})
    assert await service.allows(user("x", org={"groups": []}), "view", "I-1")
    assert not await service.allows(user("x", org={"name": "a"}), "view", "I-1")


async def test_a_null_or_another_spelling_takes_nothing_from_a_row(modern_site):
    held = "forbid (principal, action, resource is Invoice) when { resource has hold };"
    service = await start(
        modern_site,
        policies=BARRED + held,
        files={
            "staff": [{"id": "clerk", "groups": []}, {"id": "chief", "groups": ["barred"]}],
            "invoices": [{"id": "I-1"}, {"id": "I-2", "hold": True}, {"id": "I-3", "Holds": True}],
        },
        entities={
            "Invoice": {"attributes": {"hold": "Bool?"}, "source": {"file": "invoices.json"}}
        },
    )
    assert await service.allows(user("clerk", groups=None), "view", invoice("I-1", hold=None))
    assert not await service.allows(user("chief", groups=None), "view", "I-1")
    assert not await service.allows("clerk", "view", invoice("I-2", hold=None))
    assert not await service.allows(user("stranger", groups=None), "view", "I-1")
    assert not await service.allows("clerk", "view", invoice("I-3", hold=None))
    assert not await service.allows(user("clerk", Groups=["barred"]), "view", "I-1")


async def test_a_bad_row_costs_a_search_only_itself_and_is_logged(modern_site, caplog):
    files = {"staff": [*STAFF, STAFF[0]], "invoices": [{"id": "I-0", "stage": []}, *INVOICES]}
    service = await start(modern_site, files=files)
    assert (await service.post("evaluation", GOOD)).status_code == 503  # as their call would be
    caplog.clear()
    assert await service.search("subject", SEARCHES["subject"]) == ["chief"]
    assert await service.search("resource", question("chief", "view", "any")) == ["I-1", "I-2"]
    assert ("two rows" in caplog.text, "I-0" in caplog.text) == (True, True)


async def test_another_tenants_outage_is_none_of_the_askers(modern_site, other_provider):
    acmes, _ = await two_tenants(modern_site, other_provider)
    theirs = other_provider.token("clerk", audience=modern_site.resource)
    other_provider.close()
    assert not await acmes.allows(token(theirs), "view", "I-1")


async def test_a_user_is_in_the_groups_that_their_own_are_in(modern_site):
    group = {
        "attributes": {"within": "Set<Group>"},
        "parents": "within",
        "source": {"file": "groups.json"},
    }
    groups = [{"id": "payables", "within": ["finance"]}, {"id": "finance", "within": []}]
    service = await start(
        modern_site,
        policies='permit (principal in Group::"finance", action, resource);',
        files={"groups": groups},
        entities={"Group": group},
        actions={"report": {}},
    )
    server = thing("server", "any")
    assert await service.allows(user("x", groups=["payables"]), "report", server)
    assert not await service.allows(user("x", groups=["sales"]), "report", server)


async def test_a_type_with_no_source_has_only_the_properties_that_are_given(modern_site):
    policies = (
        ANYONE
        + 'forbid (principal, action, resource is Invoice) when { resource.stage == "booked" };'
    )
    entities = {"Invoice": {"attributes": {"stage": "String"}}}
    service = await start(modern_site, policies=policies, entities=entities)
    assert await service.allows("clerk", "view", invoice("new", stage="draft"))
    for resource in ("new", invoice("new", stage="booked"), invoice("new", Stage="booked")):
        assert not await service.allows("clerk", "view", resource)
    wrong = await service.ask("clerk", "view", invoice("new", stage=5))
    assert 'the property "stage"' in wrong["context"]["reason"]


async def test_properties_do_not_make_a_row_that_the_source_lacks(service):
    assert not await service.allows("clerk", "view", invoice("I-9", stage="draft"))


async def test_a_misspelt_or_mistyped_property_does_not_escape_a_forbid(modern_site):
    policies = """permit (principal, action, resource);
    forbid (principal, action == Action::"void", resource)
    when { context.input has reversible && !context.input.reversible };"""
    service = await start(modern_site, policies=policies)
    assert await service.allows("clerk", "void", "I-1")
    for properties in ({"reversible": False}, {"Reversible": False}, {"reversible": "false"}):
        assert not await service.allows("clerk", act("void", **properties), "I-1")
    assert not await service.allows("clerk", act("view", resource="I-1"), "I-9")


async def test_a_user_as_a_resource_is_one_of_the_askers_tenant(modern_site):
    policies = 'permit (principal, action == Action::"edit_profile", resource) when { resource == principal };'
    service = await start(
        modern_site, None, policies, actions={"edit_profile": {"resource": "User"}}
    )
    assert await service.allows("clerk", "edit_profile", user("clerk"))
    assert not await service.allows("clerk", "edit_profile", user("chief"))


async def test_a_user_in_a_property_is_spelt_as_a_subject_is(modern_site):
    policies = """permit (principal, action, resource);
    forbid (principal, action == Action::"hand_over", resource) when { context.input.to == principal };"""
    actions = {"hand_over": {"resource": "Invoice", "input": {"to": "User"}}}
    service = await start(modern_site, None, policies, actions=actions)
    assert await service.allows("clerk", act("hand_over", to="chief"), "I-1")
    assert not await service.allows("clerk", act("hand_over", to="clerk"), "I-1")


@pytest.mark.slow
async def test_a_reload_changes_the_answers(service):
    site = service.site
    assert await service.allows("clerk", "amend", "I-1")
    (site.folder / "staff.json").write_text('[{"id": "clerk", "grade": "senior"}]')
    await eventually(lambda: service.allows("clerk", "amend", "I-2"))
    config = json.loads(site.config.read_text()) | {"actions": ACTIONS | {"audit": {}}}
    site.config.write_text(json.dumps(config))
    more = 'permit (principal, action == Action::"audit", resource);'
    (site.folder / "cedar/policies.cedar").write_text(POLICIES + more)
    await eventually(lambda: service.allows("clerk", "audit", thing("server", "x")))


@pytest.mark.parametrize(
    ("roles", "properties", "is_allowed"),
    [
        ("[roles, extra][]", {"extra": ["staff"]}, False),
        ("[roles, extra][]", {"extra": ["staff"], "roles": []}, True),
        ("[roles || `[]`, extra][]", {"extra": ["staff"]}, False),
        ("[roles || `[]`, extra][]", {"extra": ["staff"], "roles": ["clerk"]}, True),
        ("[to_array(roles || `[]`), extra][]", {"extra": ["staff"]}, False),
        ("{a: roles, b: extra}.*[]", {"extra": ["staff"]}, False),
        ('[`["clerk"]`, roles || extra][]', {"extra": ["staff"]}, True),
        ("roles || extra", {"extra": ["staff"]}, True),
        ("[a, b][].roles[]", {"a": {"roles": ["staff"]}, "b": {"other": 1}}, False),
        ("[a, b][].roles[]", {"a": {"roles": ["staff"]}, "b": {"roles": []}}, True),
        ("[a, b][] || extra", {"a": [], "extra": ["staff"]}, False),
        ("[realm.roles, realm.extra][]", {"realm": {"extra": ["staff"]}}, False),
        ("[realm.roles || `[]`, realm.extra][]", {"realm": {"extra": ["staff"]}}, False),
        ("realm.[roles, extra][]", {"realm": {"extra": ["staff"]}}, False),
        (
            "[resource_access.app.roles || `[]`, realm_access.roles][]",
            {"resource_access": {"account": {"roles": []}}, "realm_access": {"roles": ["staff"]}},
            False,
        ),
        (
            "[resource_access.app.roles, realm_access.roles][]",
            {"resource_access": {"account": {"roles": []}}, "realm_access": {"roles": ["staff"]}},
            False,
        ),
        ("values({a: roles || `[]`, b: extra})[]", {"extra": ["staff"]}, False),
    ],
)
async def test_roles_that_are_joined_from_two_claims_are_known_only_with_both(
    modern_site, roles, properties, is_allowed
):
    policies = """
        permit (principal in Role::"staff", action, resource);
        forbid (principal in Role::"suspended", action, resource);"""
    site = await modern_site.start(
        FastMCP("test"),
        policies,
        tenant={"claims": {"roles": roles}},
        actions={"read": {}},
        decisions={"scope": "decide"},
    )
    body = {
        "subject": {"type": "user", "id": "user-1", "properties": properties},
        "action": {"name": "read"},
        "resource": {"type": "Server", "id": "test"},
    }
    headers = {"Authorization": f"Bearer {site.token('service', scopes='decide')}"}
    reply = await site.http.post(f"{site.origin}/access/v1/evaluation", json=body, headers=headers)
    assert reply.json()["decision"] is is_allowed
