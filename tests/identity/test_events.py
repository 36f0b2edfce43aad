"""Which tokens a pushed event ends, and which events are refused."""

import time

import pytest

from tests.identity.test_revocation import CAEP, LOGOUT, event, log_out, push, statuses
from tests.servers import counting_server

RISC = "https://schemas.openid.net/secevent/risc/event-type/"
USER = {"format": "iss_sub", "sub": "user-1"}
ADDRESS = {"format": "email", "email": "Pat@acme.example"}
REVOKED = {CAEP + "session-revoked": {}}


@pytest.fixture
async def site(modern_site):
    return await modern_site.start(counting_server()[0])


def refreshed(site, **claims):
    site.clock.advance(2)
    return site.user(iat=site.clock(), **claims)


@pytest.mark.parametrize("named", [{"sid": "one"}, {}], ids=["sid", "sub"])
@pytest.mark.parametrize(
    ("said", "expected"),
    [
        ({"events": LOGOUT}, 200),
        ({"events": LOGOUT | {"revoke_offline_access": False}}, 200),
        ({"events": LOGOUT | {"revoke_offline_access": True}}, 401),
        ({"events": LOGOUT, "revoke_offline_access": True}, 401),
    ],
)
async def test_a_logout_ends_later_tokens_only_if_it_revokes_offline_access(
    site, named, said, expected
):
    sign_in = {"sid": "one", "auth_time": int(time.time()) - 60}
    before = site.user(**sign_in)
    assert (await log_out(site, event(site, sub="user-1", **named, **said))).status_code == 200
    assert await statuses(before, refreshed(site, **sign_in)) == [401, expected]
    assert await statuses(refreshed(site, sid="two", auth_time=site.clock())) == [200]


async def test_a_plain_logout_does_not_undo_one_that_revoked_offline_access(site):
    for more in ({"revoke_offline_access": True}, {}):
        assert (await log_out(site, event(site, sid="one", events=LOGOUT | more))).is_success
    assert await statuses(refreshed(site, sid="one")) == [401]


@pytest.mark.parametrize(
    ("event_at", "token_at", "expected"), [(20, 15, 401), (-600, -601, 401), (-600, -300, 200)]
)
async def test_before_is_by_the_providers_clock_too(site, event_at, token_at, expected):
    now = int(time.time())
    await log_out(site, event(site, sid="one", events=LOGOUT, iat=now + event_at))
    assert await statuses(site.user(sid="one", iat=now + token_at)) == [expected]


@pytest.mark.parametrize(
    ("events", "named"),
    [
        ({RISC + "account-disabled": {"reason": "hijacking"}}, USER),
        (
            {RISC + "account-disabled": {"subject": {"subject_type": "iss-sub", "sub": "user-1"}}},
            None,
        ),
        ({RISC + "account-purged": {}}, {"format": "opaque", "id": "user-1"}),
        ({RISC + "sessions-revoked": {}}, {"format": "aliases", "identifiers": [ADDRESS, USER]}),
        ({RISC + "credential-compromise": {}}, {"user": USER, "session": {"id": "one"}}),
        ({CAEP + "credential-change": {"change_type": "revoke"}}, USER),
        (REVOKED, {"format": "complex", "user": USER, "session": {"id": "ALL"}}),
        (REVOKED, ADDRESS),
        (REVOKED, {"format": "complex", "user": ADDRESS}),
    ],
    ids=lambda value: str(value)[-40:],
)
async def test_an_event_about_a_user_ends_all_of_their_tokens(site, events, named):
    users = [site.user(sid="one", email="pat@ACME.example"), site.user(sid="two")]
    users.append(site.user("user-2", email="kim@acme.example"))
    assert await statuses(*users) == [200] * 3
    assert (await push(site, event(site, events=events, sub_id=named))).status_code == 202
    assert await statuses(*users, refreshed(site)) == [401, 401, 200, 200]


async def test_an_address_that_no_token_has_shown_is_refused_and_ends_what_it_can(site):
    with_it, without = site.user(email="pat@acme.example"), site.user()
    reply = await push(site, event(site, events=REVOKED, sub_id=ADDRESS))
    assert (reply.status_code, "iss_sub" in reply.json()["description"]) == (400, True)
    assert await statuses(with_it, without) == [401, 200]


async def test_an_address_is_always_matched_where_it_is_the_subject(modern_site):
    site = await modern_site.start(counting_server()[0], tenant={"claims": {"subject": "email"}})
    user = site.user(email="pat@acme.example")
    assert (await push(site, event(site, events=REVOKED, sub_id=ADDRESS))).status_code == 202
    assert await statuses(user) == [401]


@pytest.mark.parametrize(
    ("events", "named", "status"),
    [
        (REVOKED, {"format": "phone_number", "phone_number": "+12025550100"}, 400),
        (REVOKED, {"format": "complex", "device": {"format": "opaque", "id": "user-1"}}, 400),
        (REVOKED, {"format": "complex", "session": {"id": "ALL"}}, 400),
        (REVOKED, {"format": "aliases", "identifiers": 3}, 400),
        (REVOKED, "user-1", 400),
        ({CAEP + "device-compliance-change": {}}, USER, 400),
        ({"https://vendor.example/event-type/user-suspended": {}}, USER, 400),
        ({}, USER, 400),
        ({RISC + "account-enabled": {}}, USER, 202),
        ({CAEP + "credential-change": {"change_type": "create"}}, USER, 202),
    ],
    ids=lambda value: str(value)[-40:],
)
async def test_an_event_with_no_effect_is_refused_unless_it_asks_for_none(
    site, events, named, status
):
    user = site.user()
    assert (await push(site, event(site, events=events, sub_id=named))).status_code == status
    assert (await statuses(user), site.audit("revocation")) == ([200], [])


async def test_a_token_that_is_dated_back_counts_as_issued_before_a_revocation(site):
    """Entra dates each token five minutes back, as its recipe says."""
    await site.installed.runtime.resolver.revocations.subject("acme", "user-1", 3600)
    for wait, expected in ((240, 401), (61, 200)):
        site.clock.advance(wait)
        assert await statuses(site.user(iat=site.clock() - 300)) == [expected]


async def test_an_event_that_comes_again_finds_an_address_that_is_known_by_then(site):
    with_it, without = site.user(email="pat@acme.example"), site.user()
    told = event(site, events=REVOKED, sub_id=ADDRESS)
    assert (await push(site, told)).status_code == 400
    later = refreshed(site, email="pat@acme.example")
    assert await statuses(with_it, later) == [401, 200]
    site.clock.advance(5)
    assert (await push(site, told)).status_code == 202
    assert await statuses(without, later) == [401, 200]
    assert (await push(site, told)).status_code == 202
    assert len(site.audit("revocation")) == 2


async def test_an_address_ends_all_who_share_it_and_none_who_only_claim_it(site):
    names, address = ("user-1", "user-2", "user-3"), "pat@acme.example"
    shown = [site.user(one, email=address, email_verified=one != "user-3") for one in names]
    others = list(map(site.user, names))
    assert await statuses(*shown) == [200] * 3
    aliases = {"format": "aliases", "identifiers": [{"format": "opaque", "id": "hr-7"}, ADDRESS]}
    assert (await push(site, event(site, events=REVOKED, sub_id=aliases))).status_code == 202
    assert await statuses(*others, shown[2]) == [401, 401, 200, 401]


async def test_a_subjects_record_does_not_end_another_who_has_it_as_address(site):
    users = [site.user("pat@acme.example"), site.user(email="pat@acme.example")]
    await site.installed.runtime.resolver.revocations.subject("acme", "pat@acme.example", 3600)
    assert await statuses(*users) == [401, 200]
