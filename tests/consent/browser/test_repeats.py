"""A repeated, stale or late submit says what happened, and whether the agent has access."""

import asyncio

import pytest

from relayauth.consent.server import AuthorizationServer
from relayauth.consent.storage.encrypted import digest, lock, unlock
from relayauth.consent.storage.records import Proposal
from relayauth.errors import UnavailableError
from tests.consent.flow import REGISTRATION, error_of, query_of, values, words

NO_ACCESS = "no access through this request"


@pytest.mark.parametrize("decision", ["allow", "deny"])
async def test_every_click_gets_the_same_redirect_on_any_replica(flow, replica, state, decision):
    await flow.start(state=state)
    other, page = await replica(), await flow.consent_page()
    clicks = [server.answer(page, decision=decision) for server in (flow, other) * 3]
    replies = [*await asyncio.gather(*clicks), await other.answer(page, decision=decision)]
    assert len({reply.headers["location"] for reply in replies}) == 1
    assert len(flow.site.audit("consent") + other.site.audit("consent")) == 1
    if decision == "allow":
        tokens = (await other.redeem(query_of(replies[0])["code"])).json()
        assert await flow.status(tokens) == 200
        assert len(values(await flow.sessions_page(), "client")) == 1


async def test_allow_and_deny_at_once_have_one_winner(flow, state):
    await flow.start(state=state)
    page = await flow.consent_page()
    replies = await asyncio.gather(flow.answer(page), flow.answer(page, decision="deny"))
    winner, loser = sorted(replies, key=lambda reply: reply.status_code)
    assert (winner.status_code, loser.status_code) == (303, 409)
    assert ("You allowed" if "code" in query_of(winner) else "You denied") in words(loser)


@pytest.mark.parametrize(
    ("first", "second", "told"),
    [
        ({}, {"decision": "deny"}, "has not collected its access yet"),
        ({"grant": "mcp:access"}, {}, "It may Connect mcp:access Send"),
        ({"decision": "deny"}, {}, NO_ACCESS),
    ],
)
async def test_another_choice_changes_nothing_and_is_told_the_first(flow, first, second, told):
    await flow.start()
    page = await flow.consent_page()
    redirect = await flow.answer(page, **first)
    outcome = await flow.answer(page, **second)
    assert "your last choice changed nothing" in words(outcome)
    assert told in words(outcome)
    sent_again = await flow.answer(outcome, decision=values(outcome, "decision"))
    assert sent_again.headers["location"] == redirect.headers["location"]


async def test_answered_page_follows_its_session_and_never_resends_a_used_code(flow):
    await flow.start()
    page = await flow.consent_page()
    tokens = (await flow.redeem(query_of(await flow.answer(page))["code"])).json()
    for seconds in (0, 700):
        flow.site.clock.advance(seconds)
        for late in (await flow.answer(page), await flow.browser.get(page.url)):
            assert "You allowed agent" in words(late)
            assert "It has access now" in words(late)
    assert await flow.status(tokens) == 200
    await flow.post("revoke", client_id="agent", token=tokens["access_token"])
    assert "has since been revoked" in words(await flow.answer(page))
    flow.site.clock.advance(86400)
    assert "No agent has access through it" in words(await flow.answer(page))


async def test_code_that_was_never_collected_is_no_session(flow):
    await flow.start()
    page = await flow.consent_page()
    await flow.answer(page)
    flow.site.clock.advance(121)
    assert "did not collect its access in time" in words(await flow.answer(page))
    assert values(await flow.sessions_page(), "revoke") == []


async def test_denied_step_up_says_that_the_earlier_session_stays(flow):
    await flow.start()
    await flow.tokens()
    page = await flow.consent_page(scope="mcp:access files:write")
    await flow.answer(page, decision="deny")
    flow.site.clock.advance(121)
    told = words(await flow.answer(page, decision="deny"))
    assert f"{NO_ACCESS}. It still has access through 1 other session" in told


async def test_answer_that_an_outage_cut_short_is_completed_by_its_repeat(flow, monkeypatch):
    await flow.start()
    page = await flow.consent_page()

    def fail(*_event, **_fields):
        raise UnavailableError("the audit log cannot be written")

    with monkeypatch.context() as patch:
        patch.setattr(type(flow.site.installed.runtime.audit), "record", fail)
        assert "may not have taken effect" in words(await flow.answer(page))
    code = query_of(await flow.answer(page))["code"]
    assert [line["outcome"] for line in flow.site.audit("consent")] == ["granted"]
    assert (await flow.redeem(code)).status_code == 200


@pytest.mark.parametrize("button", [0, 1], ids=["revoke", "revoke_all"])
async def test_code_does_not_outlive_a_revocation(flow, replica, state, button):
    await flow.start(state=state)
    other, page = await replica(), await flow.consent_page()
    code = query_of(await flow.answer(page))["code"]
    sessions = await flow.sessions_page()
    assert "has not collected its access yet" in words(sessions)
    await other.press(sessions, revoke=values(sessions, "revoke")[button])
    assert "has since been revoked" in words(await flow.answer(page))
    assert error_of(await flow.redeem(code)) == (400, "invalid_grant")
    assert await flow.status(await flow.tokens()) == 200


async def test_redemption_that_a_revocation_overtakes_gives_a_dead_token(flow, monkeypatch):
    await flow.start()
    code, sessions = await flow.code(), await flow.sessions_page()
    grants = type(AuthorizationServer(flow.site.installed.runtime).grants)
    add = grants.add

    async def overtaken(self, grant):
        flow.site.clock.advance(121)
        await flow.press(sessions, revoke="all")
        await add(self, grant)

    monkeypatch.setattr(grants, "add", overtaken)
    tokens = (await flow.redeem(code)).json()
    assert await flow.status(tokens) == 401
    assert error_of(await flow.refresh(tokens)) == (400, "invalid_grant")


async def test_notice_names_its_agent_and_shows_once(flow):
    await flow.start()
    await flow.tokens(client_id="reader")
    page = await flow.sessions_page()
    after = await flow.follow(await flow.press(page, revoke=values(page, "revoke")[0]))
    assert "Revoked a session of reader. It has no access now." in words(after)
    await flow.tokens(client_id="reader")
    assert "Revoked" not in words(await flow.browser.get(after.url))


async def test_notices_say_what_access_is_left(flow):
    await flow.start()
    for client in ("reader", "agent", "agent"):
        await flow.tokens(client_id=client)
    page = await flow.sessions_page()
    newest = {name: values(page, name)[0] for name in ("revoke", "client", "client_name")}
    for button, told in (
        (newest, "Revoked a session of agent. It still has access"),
        (newest, "That session of agent had already ended. It still has access"),
        ({"revoke": "all"}, "Revoked every session of agent, reader. No agent has access now."),
        ({"revoke": "all"}, "had already ended. No agent has access now."),
    ):
        assert told in words(await flow.follow(await flow.press(page, **button)))


async def test_notice_is_only_for_the_person_who_caused_it(flow):
    await flow.start()
    await flow.tokens()
    redirect = await flow.press(await flow.sessions_page(), revoke="all")
    await flow.sign_in(await flow.click(await flow.sessions_page(), "Not you?"), "viewer-1")
    assert "Revoked" not in words(await flow.follow(redirect))


async def test_signing_out_can_be_repeated_and_reloaded(flow):
    await flow.start()
    tokens, page = await flow.tokens(), await flow.sessions_page()
    for _ in range(2):
        after = await flow.follow(await flow.press(page, sign_out="1"))
        assert "You are signed out" in words(after)
        assert "your agents keep the access" in words(after)
    assert "the access that it had before" in words(await flow.press(page, revoke="all"))
    assert await flow.status(tokens) == 200
    await flow.sessions_page()
    assert "signed out" not in words(await flow.browser.get(after.url))


async def test_tab_from_before_a_new_sign_in_revokes_only_for_its_own_person(flow):
    await flow.start()
    mine, theirs = await flow.tokens(), await flow.tokens(user="viewer-1")
    old_tab = await flow.sessions_page()
    page = await flow.sign_in(await flow.click(old_tab, "Not you?"), "viewer-1")
    refused = words(await flow.press(old_tab, revoke="all"))
    assert "Nothing was revoked" in refused
    assert "someone else has signed in" in refused
    assert (await flow.status(mine), await flow.status(theirs)) == (200, 200)
    await flow.sign_in(await flow.click(page, "Not you?"), "developer-1")
    await flow.press(old_tab, revoke="all")
    assert (await flow.status(mine), await flow.status(theirs)) == (401, 200)


async def test_consent_pages_stay_open_however_many_follow(flow):
    await flow.start()
    pages = [await flow.consent_page() for _ in range(5)]
    for _ in range(4):
        await flow.authorize()
    assert len({query_of(await flow.answer(page))["code"] for page in pages}) == 5


async def test_lost_sign_in_says_why_it_is_lost(flow):
    await flow.start()
    returns = [await flow.at_provider(await flow.authorize()) for _ in range(4)]
    displaced = words(await flow.browser.get(returns[0]))
    assert "Newer sign-ins took this one's place" in displaced
    assert "No agent has access through it" in displaced
    assert "another browser" in words(await flow.site.http.get(returns[1]))
    assert (await flow.follow(await flow.browser.get(returns[1]))).status_code == 200
    flow.site.clock.advance(601)
    for late in returns:
        assert "has expired" in words(await flow.browser.get(late))


async def test_providers_answer_can_be_brought_twice(flow):
    await flow.start()
    sessions = await flow.browser.get(f"{flow.origin}/oauth/sessions")
    for departure in (await flow.authorize(), sessions):
        back = await flow.at_provider(departure)
        first, second = await flow.browser.get(back), await flow.browser.get(back)
        assert first.headers["location"] == second.headers["location"]
        assert "Signed in as" in words(await flow.follow(second))
    assert flow.site.provider.requests["/token"] == 2


async def test_refusal_at_the_provider_is_remembered(flow):
    await flow.start()
    departure = await flow.authorize()
    url = f"{flow.origin}/oauth/callback/acme?error=access_denied&state="
    replies = [await flow.browser.get(url + query_of(departure)["state"]) for _ in range(2)]
    assert replies[0].headers["location"] == replies[1].headers["location"]
    assert "agent was told that the sign-in did not succeed" in words(await flow.sign_in(departure))


async def test_cancel_can_be_repeated_and_is_not_undone(flow):
    await flow.start(REGISTRATION)
    page = await flow.authorize(client_id=(await flow.register()).json()["client_id"])
    replies = [await flow.go_on(page, decision="cancel") for _ in range(2)]
    assert replies[0].headers["location"] == replies[1].headers["location"]
    assert NO_ACCESS in words(await flow.go_on(page))


async def test_stale_introduction_defers_to_the_consent_page(flow):
    await flow.start(REGISTRATION)
    client = (await flow.register()).json()["client_id"]
    introduction = await flow.authorize(client_id=client)
    await flow.answer(await flow.sign_in(introduction))
    assert "You allowed" in words(await flow.go_on(introduction, decision="cancel"))
    assert "You allowed" in words(await flow.follow(await flow.go_on(introduction)))

    introduction = await flow.authorize(client_id=client)
    page = await flow.sign_in(introduction)
    assert query_of(await flow.go_on(introduction, decision="cancel"))["error"] == "access_denied"
    assert "You denied" in words(await flow.answer(page))


async def test_page_whose_secret_is_in_its_flows_cookie_can_be_answered(flow, monkeypatch):
    """Format 1 allows such a proposal, and one may be open during an upgrade."""
    await flow.start()
    records, stored = AuthorizationServer(flow.site.installed.runtime).records, []
    secret, id_ = "the-secret-of-the-page", "a" * 32

    def locked_as_released(token, _secret):
        return lock(token, secret)

    async def note(_slot, proposal):
        stored.append(proposal)

    monkeypatch.setattr("relayauth.consent.browser.callback.lock", locked_as_released)
    monkeypatch.setattr("relayauth.consent.browser.proposals.ProposalSlot.offer", note)
    await flow.consent_page()
    released = Proposal(**stored[0].model_dump(include={"ask", "grant", "person", "ends"}))
    assert unlock(released.grant.provider_token, secret)
    await records.add(f"consent:proposal:{digest(secret)}", released)
    form = {"flow": id_, "csrf": digest(f"csrf {secret}"), "decision": "allow"}
    answer = await flow.browser.post(
        f"{flow.origin}/oauth/consent",
        data=form | {"grant": "mcp:access"},
        headers={"Cookie": f"relayauth-flow-{id_}={secret}"},
    )
    assert (await flow.redeem(query_of(answer)["code"])).json()["scope"] == "mcp:access"
