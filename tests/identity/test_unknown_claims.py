"""A claim that cannot be read is unknown: a forbid that tests it applies."""

import json
from types import SimpleNamespace

import cedarpy
import pytest

from tests.harness import PERMIT_ALL
from tests.servers import MAPPING, MODEL, counting_server, forbid, permit

NOT_CONTRACTORS = PERMIT_ALL + forbid("act", 'principal in Group::"contractors"')


@pytest.mark.parametrize(
    ("groups", "allowed", "incomplete"),
    [
        (["staff"], True, False),
        ([], True, False),
        (None, True, False),
        ("staff", True, False),
        ("cn=staff,ou=groups", True, False),
        ([{"value": "staff", "display": "Staff"}], True, False),
        ({"staff": True, "contractors": False}, True, False),
        ([{"value": "contractors"}], False, False),
        ({"contractors": {"org-1": "example.com"}}, False, False),
        ([{"name": "contractors"}], False, True),
        ({"items": ["contractors"]}, False, True),
        ("staff,contractors", False, True),
        ('["contractors"]', False, True),
        ([["contractors"]], False, True),
        (True, False, True),
        (['["contractors"]'], False, True),
        ("cn=staff,ou=groups;cn=contractors,ou=groups", False, True),
        ({"17": {"name": "contractors"}}, False, True),
    ],
)
async def test_groups_are_read_in_the_standard_shapes_and_unknown_in_others(
    modern_site, groups, allowed, incomplete
):
    await modern_site.start(counting_server()[0], NOT_CONTRACTORS)
    assert (await modern_site.user(groups=groups).call("act")).ok == allowed
    assert ("groups" in modern_site.audit("verification")[0].get("detail", "")) == incomplete


@pytest.mark.parametrize(
    ("condition", "claims"),
    [
        ('principal in Role::"suspended"', {"roles": [{"name": "suspended"}]}),
        ('principal in Role::"suspended"', {"Roles": ["suspended"]}),
        ('principal in Role::"suspended"', {"_claim_names": {"roles": "elsewhere"}}),
        ("principal has locked && principal.locked", {"locked": "yes"}),
        ("!principal.applications.write.isEmpty()", {"entitlements": {"applications": ["a"]}}),
        ("!principal.applications.write.isEmpty()", {"entitlements": ["applications"]}),
    ],
)
async def test_an_unknown_claim_denies_only_where_it_is_tested(site, condition, claims):
    await site.start(
        counting_server("act", "other")[0],
        PERMIT_ALL + forbid("act", condition),
        tenant={"claims": {**MAPPING["claims"], "attributes": {"locked": "locked"}}},
        principal={**MODEL["principal"], "attributes": {"locked": "Bool"}},
        entities=MODEL["entities"],
    )
    assert await site.user().tools() == ["act", "other"]
    assert await site.user(**claims).tools() == ["other"]


async def test_a_known_group_still_permits_beside_unreadable_ones(site):
    await site.start(counting_server()[0], permit("act", 'principal in Group::"staff"'))
    assert (await site.user(groups=["staff", {"name": "other"}]).call("act")).ok


@pytest.mark.parametrize("sign", [{"preferred_username": "pat", "sid": "s-1"}, {"userId": 7}])
async def test_a_person_with_no_subject_is_not_taken_for_the_client(site, sign):
    await site.start(counting_server()[0])
    reply = await site.user(None, **sign).call("act")
    assert reply.status == 401
    assert "in Keycloak, by the client scope basic" in reply.text


@pytest.mark.parametrize("claims", [{}, {"preferred_username": "service-account-app1"}])
async def test_a_client_with_a_token_of_its_own_needs_no_subject(site, claims):
    await site.start(counting_server()[0])
    assert (await site.user(None, **claims).call("act")).ok
    assert site.audit("call")[0]["subject"] == "client:app1"


async def test_cedar_is_given_only_the_groups_that_can_be_tested(modern_site, monkeypatch):
    site, given, load = modern_site, [], cedarpy.Entities.from_json_str
    server, _ = counting_server()
    rows = [{"id": 1, "team": "g-7"}, {"id": 2, "team": "elsewhere"}]
    server.tool(lambda: rows, name="rows")
    await site.start(
        server,
        permit("rows", 'principal in Group::"g-5"')
        + permit("row:view", "principal in resource.team"),
        tenant={"verify": ["introspection"], "client_id": "us", "client_secret": "s"},
        entities={"Doc": {"attributes": {"team": "Group"}}},
        tools={"rows": {"rows": "Doc"}},
        row_filter="cedar",
    )

    class Watched:
        @staticmethod
        def from_json_str(text, **options):
            given.append(len(json.loads(text)[-1]["parents"]))
            return load(text, **options)

    monkeypatch.setattr(
        "relayauth.core.cedar.cedarpy",
        SimpleNamespace(**vars(cedarpy) | {"Entities": Watched}),
    )
    user = site.user(opaque=True, groups=[f"g-{number}" for number in range(10_000)])
    assert (await user.call("rows")).data == rows[:1]
    assert max(given) == 1  # the policy's group, or the row's
