"""Two people in one browser: each page acts for the person whom it names."""

import pytest

from tests.consent.flow import claims_of, query_of, words


async def subject_of(flow, answer):
    tokens = (await flow.redeem(query_of(answer)["code"])).json()
    return claims_of(tokens["access_token"])["sub"]


async def test_link_on_a_consent_page_leads_to_its_own_persons_sessions(flow):
    await flow.start()
    await flow.sessions_page("developer-1")
    pages = {user: await flow.consent_page(user) for user in ("viewer-1", "developer-1")}
    for user, page in pages.items():
        sessions = await flow.follow(await flow.click(page, "your agent sessions"))
        assert f"Signed in as {user}" in words(sessions)


async def test_anothers_sign_in_ends_the_visit_and_ones_own_does_not(flow):
    await flow.start()
    sessions = await flow.sessions_page("developer-1")
    await flow.consent_page("developer-1")
    assert (await flow.browser.get(sessions.url)).status_code == 200
    await flow.consent_page("viewer-1")
    assert (await flow.browser.get(sessions.url)).status_code == 303


async def test_link_on_an_answered_page_signs_nobody_in(flow):
    await flow.start()
    page = await flow.consent_page("viewer-1")
    await flow.answer(page)
    await flow.sessions_page("developer-1")
    departure = await flow.click(await flow.browser.get(page.url), "your agent sessions")
    assert departure.headers["location"].startswith(flow.site.provider.issuer)


async def test_going_back_to_sign_in_as_another_goes_on_and_the_old_form_grants_nothing(flow):
    await flow.start()
    departure = await flow.authorize()
    first = await flow.sign_in(departure, "developer-1")
    await flow.sign_in(departure, "viewer-1")
    again = await flow.follow(await flow.answer(first))
    assert "Signed in as viewer-1" in words(again)
    assert "Nothing was allowed" in words(again)
    assert await subject_of(flow, await flow.answer(again)) == "viewer-1"
    for late in (await flow.answer(first), await flow.sign_in(departure, "developer-1")):
        assert "You allowed agent Answered as viewer-1" in words(late)


@pytest.mark.parametrize(
    ("configured", "sent"), [({}, "login"), ({"prompt": "consent"}, "consent login")]
)
async def test_not_you_asks_the_provider_for_a_new_sign_in(flow, configured, sent):
    await flow.start({"sign_in": {"acme": configured}})
    departure = await flow.click(await flow.consent_page(), "Not you?")
    assert query_of(departure)["prompt"] == sent
    page = await flow.sign_in(departure, "viewer-1")
    assert await subject_of(flow, await flow.answer(page)) == "viewer-1"


async def test_second_sign_in_that_fails_leaves_the_first_and_says_so(flow):
    await flow.start()
    state = query_of(await flow.click(await flow.consent_page(), "Not you?"))["state"]
    url = f"{flow.origin}/oauth/callback/acme?error=access_denied&state={state}"
    page = await flow.follow(await flow.browser.get(url))
    assert "the sign-in did not succeed" in words(page)
    assert await subject_of(flow, await flow.answer(page)) == "developer-1"


async def test_going_back_from_the_sessions_page_to_sign_in_as_another_goes_on(flow):
    await flow.start()
    departure = await flow.browser.get(f"{flow.origin}/oauth/sessions")
    for user in ("developer-1", "viewer-1"):
        assert f"Signed in as {user}" in words(await flow.sign_in(departure, user))
