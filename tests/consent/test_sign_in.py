"""What the provider is asked for, and what it can end."""

import json
from urllib.parse import parse_qs, urlsplit

import pytest

from relayauth.errors import ConfigError
from tests.consent.flow import error_of, query_of
from tests.identity.test_revocation import LOGOUT, event, log_out, push

DISABLED = {"https://schemas.openid.net/secevent/risc/event-type/account-disabled": {}}


@pytest.mark.parametrize(
    ("listed", "given", "asked"),
    [
        (["openid", "profile", "offline_access"], {}, "openid profile offline_access"),
        (["openid", "email", "profile"], {}, "openid profile"),
        (["openid"], {}, "openid"),
        (None, {}, "openid profile offline_access"),
        (["openid"], {"scope": "openid offline_access"}, "openid offline_access"),
    ],
)
async def test_a_scope_that_the_provider_does_not_list_is_not_asked_for(
    flow, monkeypatch, listed, given, asked
):
    metadata = flow.site.provider._metadata() | {"scopes_supported": listed}
    monkeypatch.setattr(flow.site.provider, "_metadata", lambda: metadata)
    await flow.start({"sign_in": {"acme": given}})
    departure = await flow.authorize()
    assert parse_qs(urlsplit(departure.headers["location"]).query)["scope"] == [asked]
    assert await flow.status((await flow.refresh(await flow.tokens())).json()) == 200


async def test_an_event_for_the_persons_address_ends_their_session(flow):
    await flow.start()
    flow.site.provider.set_claims("developer-1", email="pat@acme.example")
    tokens = await flow.tokens()
    assert await flow.status(tokens) == 200
    named = {"format": "email", "email": "pat@acme.example"}
    assert (
        await push(flow.site, event(flow.site, events=DISABLED, sub_id=named))
    ).status_code == 202
    assert await flow.status(tokens) == 401
    assert error_of(await flow.refresh(tokens)) == (400, "invalid_grant")


async def test_nobody_is_sent_to_a_provider_that_has_no_id_tokens(flow):
    with pytest.raises(ConfigError, match="needs OpenID Connect, which github lacks"):
        await flow.start(tenant={"provider": "github", "client_secret": "s3cret"})


async def test_a_granted_token_has_the_row_of_the_tenants_source(flow):
    rows = [{"id": "developer-1", "applications": {"app-beta": ["read"]}}]
    (flow.site.folder / "people.json").write_text(json.dumps(rows))
    await flow.start(tenant={"source": {"file": "people.json"}})
    exchanged = (await flow.exchange(flow.app_token())).json()
    for tokens in (await flow.tokens(), exchanged):
        assert json.loads((await flow.call(tokens)).text)["applications"] == ["app-beta"]


async def test_no_token_of_ours_is_exchanged_for_the_tenants_source(flow, caplog):
    credentials = {"grant": "token_exchange", "audience": "people"}
    source = {"url": flow.site.provider.issuer + "/people/{id}", "credentials": credentials}
    await flow.start(tenant={"source": source})
    assert (await flow.consent_page()).status_code == 503
    assert "the token is the consent server's" in caplog.text


async def test_a_bound_from_the_tenants_source_holds_on_the_consent_page(flow):
    (flow.site.folder / "people.json").write_text('[{"id": "developer-1", "home": "myorg/mine"}]')
    await flow.start(tenant={"source": {"file": "people.json"}, "claims": {"resource": "home"}})
    mine, other = [
        await flow.consent_page(resource=f"{flow.site.resource}/myorg/{one}")
        for one in ("mine", "other")
    ]
    assert (mine.status_code, query_of(other)["error"]) == (200, "invalid_target")


async def test_a_logout_from_a_provider_whose_clock_is_slow_ends_the_session(flow):
    await flow.start()
    tokens = await flow.tokens()
    told = event(flow.site, sub="developer-1", events=LOGOUT, iat=flow.site.clock() - 45)
    assert (await log_out(flow.site, told)).status_code == 200
    assert await flow.status(tokens) == 401
