import re

import pytest

from relayauth.consent.storage import grants
from relayauth.consent.storage.encrypted import EncryptedStore
from relayauth.testing import IdentityProvider
from tests.consent.flow import CLIENTS, REGISTRATION, claims_of, query_of, values

MARKUP = '"><script>alert(1)</script>'


async def test_consent_page_says_who_asks_for_what_and_for_how_long(flow):
    await flow.start()
    page = await flow.consent_page(scope="mcp:access files:read files:admin")
    assert "<bdi>agent</bdi>" in page.text
    assert "Up to 24 hours" in page.text
    assert "127.0.0.1:7777" in page.text
    _, read, admin = re.findall(r"<label.*?</label>", page.text, re.DOTALL)
    assert "Read files" in read
    assert "High risk" not in read
    assert "High risk" in admin  # it implies a scope that is
    assert "Includes: Change files; Read files" in admin


async def test_every_page_is_escaped_unframed_and_loads_nothing(flow):
    await flow.start(REGISTRATION)
    flow.site.provider.set_claims("developer-1", preferred_username=MARKUP + "\ud800")
    client = (await flow.register(client_name=MARKUP)).json()["client_id"]
    resource = f"{flow.site.resource}/{MARKUP}"
    await flow.tokens(client_id=client, resource=resource)
    answered = await flow.consent_page(client_id=client)
    await flow.answer(answered, decision="deny")
    sessions = await flow.sessions_page()
    for page in (
        await flow.browser.get(answered.url),
        await flow.follow(await flow.press(sessions, revoke="gone", client_name=MARKUP)),
        await flow.consent_page(client_id=client, resource=resource),
        await flow.authorize(tenant=MARKUP, state=MARKUP),
        await flow.sessions_page(),
    ):
        assert "&lt;script&gt;" in page.text
        assert "<script" not in page.text
        assert not re.search(r'src=|url\(|@import|href="(?!/oauth/)', page.text)
        policy = page.headers["content-security-policy"]
        assert policy.startswith("default-src 'none'; style-src 'sha256-")
        assert "frame-ancestors 'none'" in policy
        assert page.headers["x-frame-options"] == "DENY"
        assert page.headers["cache-control"] == "no-store"


async def test_consent_form_is_good_only_from_our_page_in_that_browser(flow):
    await flow.start()
    page, other_tab = await flow.consent_page(), await flow.consent_page()
    for change in (
        {"csrf": None},
        {"csrf": "é"},
        {"csrf": values(other_tab, "csrf")},
        {"headers": {"Origin": "https://other.example"}},
        {"headers": {"Origin": "null"}},
    ):
        assert (await flow.answer(page, **change)).status_code == 403, change
    assert (await flow.site.http.get(page.url)).status_code == 400
    assert "code" in query_of(await flow.answer(page, headers={"Origin": flow.origin}))
    assert (await flow.answer(page, headers={"Cookie": ""})).status_code == 400
    assert "code" in query_of(await flow.answer(other_tab))


async def test_consent_page_expires(flow):
    await flow.start()
    page = await flow.consent_page()
    flow.site.clock.advance(601)
    assert "expired" in (await flow.answer(page)).text


async def test_sign_in_comes_back_only_to_its_browser_and_from_its_provider(flow):
    await flow.start()
    back = await flow.at_provider(await flow.authorize())
    assert (await flow.site.http.get(back)).status_code == 400
    for altered in (
        back.replace("/callback/acme", "/callback/globex"),
        back.replace("iss=http", "iss=other"),
        back.replace("state=", "state=0"),
    ):
        assert (await flow.browser.get(altered)).status_code == 400
    assert flow.site.provider.requests["/token"] == 0
    assert (await flow.browser.get(back)).headers["location"].startswith(flow.origin)


async def test_refusal_at_the_provider_reaches_the_client_as_access_denied(flow):
    await flow.start()
    for answer in ({"error": "access_denied"}, {"code": "never-issued"}):
        state = query_of(await flow.authorize())["state"]
        url = f"{flow.origin}/oauth/callback/acme"
        told = query_of(await flow.browser.get(url, params={"state": state, **answer}))
        assert (told["error"], told["state"]) == ("access_denied", "the state")


async def test_id_token_is_checked(flow, monkeypatch):
    await flow.start()
    provider = flow.site.provider
    sign = provider._sign
    with IdentityProvider() as stranger:
        for signer, change, detail in (
            (sign, {"nonce": "another"}, "nonce"),
            (sign, {"aud": "another"}, "another client"),
            (sign, {"azp": "another"}, "another client"),
            (sign, {"iss": "https://other.example"}, "is from"),
            (sign, {"exp": 1}, "expired"),
            (sign, {"exp": None}, "no exp"),
            (sign, {"sub": "viewer-1"}, "someone else"),
            (stranger._sign, {}, "no key"),
        ):

            def altered(claims, kind, signer=signer, change=change):
                return signer(claims | change, kind) if kind == "JWT" else sign(claims, kind)

            monkeypatch.setattr(provider, "_sign", altered)
            assert query_of(await flow.consent_page())["error"] == "access_denied"
            assert detail in flow.site.audit("sign_in")[-1]["detail"]


async def test_abandoned_sign_ins_do_not_pile_up_in_the_browser(flow):
    await flow.start()
    for _ in range(6):
        await flow.authorize()
    assert len([name for name in flow.browser.cookies if "-flow-" in name]) == 3


async def test_cookies_are_locked_to_the_host_on_https(flow):
    await flow.start(resource="https://mcp.example.com/mcp")
    departure = await flow.authorize()
    assert query_of(departure)["redirect_uri"] == "https://mcp.example.com/oauth/callback/acme"
    cookies = departure.headers.get_list("set-cookie")
    assert len(cookies) == 2
    for cookie in cookies:
        assert re.match(r"__Host-.*; HttpOnly; .*Path=/; SameSite=lax; Secure$", cookie)


async def test_person_names_their_tenant_where_several_have_the_client(flow):
    with IdentityProvider() as other:
        other.set_claims("developer-1")
        issuers = {"acme": flow.site.provider.issuer, "globex inc": other.issuer}
        block = {"client_id": "relayauth", "clients": CLIENTS}
        await flow.start(tenants={name: block | {"issuer": url} for name, url in issuers.items()})
        question = await flow.authorize()
        assert values(question, "state") == ["the state"]
        assert "globex" not in question.text
        assert (await flow.authorize(tenant="nobody")).status_code == 400
        tokens = await flow.tokens(tenant=" Globex Inc")
        assert (await flow.call(tokens)).data["principal"] == "globex inc/developer-1"
        namesake = await flow.browser.get(f"{flow.origin}/oauth/sessions?tenant=acme")
        assert values(await flow.sign_in(namesake), "revoke") == []


async def test_sessions_page_shows_and_revokes_only_ones_own(flow, state):
    await flow.start(state=state)
    used = await flow.tokens(resource=f"{flow.site.resource}/myorg/frontend")
    idle, third = await flow.tokens(client_id="reader"), await flow.tokens()
    anothers = await flow.tokens(user="viewer-1")
    ids = [claims_of(one["access_token"])["sid"] for one in (third, idle, used, anothers)]
    assert await flow.status(used) == 200
    flow.site.clock.advance(300)
    page = await flow.sessions_page()
    assert values(page, "revoke") == [*ids[:3], "all"]
    _, second, first = page.text.split("<section")[1:4]
    assert all(text in first for text in ("agent", "Read files", "myorg/frontend", "minutes ago"))
    assert all(text in second for text in ("reader", "Never"))

    await flow.press(page, revoke=ids[3])
    await flow.press(page, revoke=ids[2])
    assert [await flow.status(one) for one in (used, idle, anothers)] == [401, 200, 200]
    assert values(await flow.sessions_page(), "revoke") == [*ids[:2], "all"]
    await flow.press(page, revoke="all")
    assert [await flow.status(one) for one in (idle, third, anothers)] == [401, 401, 200]
    assert (await flow.refresh(third)).status_code == 400
    assert [line["source"] for line in flow.site.audit("revocation")] == ["person"] * 3


async def test_sessions_form_needs_its_token(flow):
    await flow.start()
    tokens, page = await flow.tokens(), await flow.sessions_page()
    for change in ({"csrf": None}, {"headers": {"Origin": "https://other.example"}}):
        assert (await flow.press(page, revoke="all", **change)).status_code == 403
    await flow.browser.get(page.url, params={"revoke": "all", "csrf": values(page, "csrf")})
    assert await flow.status(tokens) == 200


@pytest.mark.parametrize("how", ["sign_out", "time", "operator"])
async def test_visit_to_the_sessions_page_ends(flow, how):
    await flow.start()
    page = await flow.sessions_page()
    cookies = {"Cookie": page.request.headers["cookie"]}
    if how == "sign_out":
        await flow.press(page, sign_out="1")
    elif how == "time":
        flow.site.clock.advance(901)
    else:
        await flow.revocations.subject("acme", "developer-1", 600)
    assert (await flow.browser.get(page.url, headers=cookies)).status_code == 303
    assert "Nothing was revoked" in (await flow.press(page, cookies, revoke="all")).text


async def test_busy_client_loses_its_own_oldest_session(flow, monkeypatch):
    monkeypatch.setattr(grants, "MOST_PER_PERSON", 3)
    await flow.start()
    tokens = [await flow.tokens()]
    tokens += [(await flow.exchange(flow.app_token())).json() for _ in range(3)]
    assert [await flow.status(one) for one in tokens] == [200, 401, 200, 200]


async def test_sessions_that_have_ended_push_out_no_live_one(flow, monkeypatch):
    monkeypatch.setattr("relayauth.consent.storage.grants.MOST_PER_PERSON", 3)
    await flow.start()
    kept = await flow.tokens()
    for _ in range(3):
        await flow.post("revoke", client_id="agent", token=(await flow.tokens())["access_token"])
    assert await flow.status(kept) == 200


async def test_session_that_is_pushed_out_before_it_is_stored_does_not_work(flow, monkeypatch):
    monkeypatch.setattr("relayauth.consent.storage.grants.MOST_PER_PERSON", 1)
    await flow.start()
    add = EncryptedStore.add

    async def overtaken(vault, key, record):
        monkeypatch.setattr(EncryptedStore, "add", add)
        await flow.exchange(flow.app_token())
        return await add(vault, key, record)

    monkeypatch.setattr(EncryptedStore, "add", overtaken)
    assert await flow.status((await flow.exchange(flow.app_token())).json()) == 401
