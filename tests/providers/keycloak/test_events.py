"""What Keycloak itself pushes: back-channel logout, and CAEP from its Shared Signals feature."""

import pytest

from examples.keycloak.keycloak import Browser
from tests.harness import eventually
from tests.providers.programs import outcome

CLIENTS = {"clients": {"app1": {}}}
CAEP = "https://schemas.openid.net/secevent/caep/event-type/"


async def test_a_logout_in_the_browser_ends_that_session_alone(site, realm):
    await realm.serve(site, CLIENTS)
    browser = Browser()
    issued = await realm.sign_in(browser=browser)
    tokens = [issued["access_token"], await realm.token(), await realm.token(user="viewer-1")]
    assert [await outcome(site, one) for one in tokens] == ["accepted"] * 3
    await realm.log_out(browser, issued)
    assert [await outcome(site, one) for one in tokens] == ["revoked", "accepted", "accepted"]
    (event,) = site.audit("revocation")
    assert (event["source"], event["session"]) == ("logout", realm.claims(tokens[0])["sid"])


async def test_a_logout_by_the_administrator_ends_all_of_a_users_sessions(modern_site, realm):
    site = modern_site
    await realm.serve(site, CLIENTS)
    tokens = [await realm.token(), await realm.token(), await realm.token(user="viewer-1")]
    await realm.admin("POST", f"/users/{realm.developer}/logout")
    assert [await outcome(site, one) for one in tokens] == ["revoked", "revoked", "accepted"]


@pytest.mark.parametrize("names_the_session", ["true", "false"])
@pytest.mark.parametrize(("revokes", "expected"), [("false", "accepted"), ("true", "revoked")])
async def test_an_offline_grant_outlives_a_logout_unless_the_event_says_otherwise(
    modern_site, realm, names_the_session, revokes, expected
):
    site = modern_site
    await realm.serve(site, CLIENTS)
    settings = {
        "backchannel.logout.revoke.offline.tokens": revokes,
        "backchannel.logout.session.required": names_the_session,
    }
    await realm.configure("app1", settings)
    browser = Browser()
    online = await realm.sign_in(browser=browser)
    offline = await realm.sign_in("openid mcp:access offline_access", browser=browser)
    await realm.log_out(browser, online)
    later = (await realm.refreshed(offline))["access_token"]
    assert realm.claims(later)["sid"] == realm.claims(online["access_token"])["sid"]
    assert await outcome(site, offline["access_token"]) == "revoked"
    assert await outcome(site, later) == expected
    assert await outcome(site, await realm.token()) == "accepted"


async def subscribe(site, realm, subject_format):
    """Keycloak's back-channel logout is turned off, so that only this stream tells us."""
    route = f"{site.origin}/events/caep"
    await realm.configure("app1", {"backchannel.logout.url": ""})
    await realm.admin("PUT", "", {"attributes": {"ssf.transmitterEnabled": "true"}})
    receiver = {"enabled": "true", "defaultSubjects": "ALL", "validPushUrls": route}
    receiver |= {"streamAudience": site.resource, "userSubjectFormat": subject_format}
    await realm.configure("relayauth", {f"ssf.{key}": one for key, one in receiver.items()})
    ours, scope = await realm.client("relayauth"), await realm.scope_id("ssf.manage")
    await realm.admin("PUT", f"/clients/{ours['id']}/optional-client-scopes/{scope}")
    issued = await realm.grant("client_credentials", scope="ssf.manage", **realm.credentials)
    stream = {
        "delivery": {"method": "urn:ietf:rfc:8935", "endpoint_url": route},
        "events_requested": [CAEP + "session-revoked", CAEP + "credential-change"],
    }
    created = await site.http.post(
        f"{realm.issuer}/ssf/transmitter/streams",
        json=stream,
        headers={"Authorization": f"Bearer {issued['access_token']}"},
    )
    assert created.status_code == 201, created.text


@pytest.mark.parametrize("subject_format", ["iss_sub", "email"])
@pytest.mark.parametrize(
    "action",
    [("POST", "logout", None), ("PUT", "reset-password", {"type": "password", "value": "new"})],
    ids=["session-revoked", "credential-change"],
)
async def test_a_caep_event_ends_the_users_tokens(modern_site, realm, subject_format, action):
    site, (method, path, body) = modern_site, action
    await realm.serve(site)
    await subscribe(site, realm, subject_format)
    app1, email = await realm.client("app1"), await realm.scope_id("email")
    await realm.admin("PUT", f"/clients/{app1['id']}/default-client-scopes/{email}")
    tokens = [await realm.token(), await realm.token(), await realm.token(user="viewer-1")]
    assert [await outcome(site, one) for one in tokens] == ["accepted"] * 3
    await realm.admin(method, f"/users/{realm.developer}/{path}", body)
    events = await eventually(lambda: site.audit("revocation"), 120)
    assert {event["source"] for event in events} == {"caep"}
    assert [await outcome(site, one) for one in tokens] == ["revoked", "revoked", "accepted"]
