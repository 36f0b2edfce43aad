import json
import sqlite3
from contextlib import closing
from pathlib import Path

import jwt
from cryptography.hazmat.primitives.asymmetric import ec

from relayauth.consent.server import AuthorizationServer
from relayauth.consent.storage.encrypted import EncryptedStore, unlock
from relayauth.consent.storage.records import Grant, SignIn
from tests.consent.flow import REGISTRATION, claims_of, error_of, query_of, values

OLD, NEW = "o" * 32, "n" * 32


def stored(flow):
    with closing(sqlite3.connect(flow.site.folder / "state.db")) as db:
        return dict(db.execute("SELECT key, value FROM records"))


async def key_ids(flow):
    keys = (await flow.site.http.get(f"{flow.origin}/oauth/jwks")).json()["keys"]
    return [key["kid"] for key in keys]


async def test_any_replica_can_take_any_step(flow, replica, state):
    await flow.start(state=state)
    other = await replica()
    page = await flow.sign_in(await other.authorize())
    code = query_of(await other.answer(page))["code"]
    tokens = (await other.refresh((await flow.redeem(code)).json())).json()
    assert await key_ids(flow) == await key_ids(other)
    assert (await flow.status(tokens), await other.status(tokens)) == (200, 200)
    page = await flow.sessions_page()
    await other.press(page, revoke=values(page, "revoke")[0])
    assert (await flow.status(tokens), await other.status(tokens)) == (401, 401)


async def test_signing_key_rotates_and_the_old_one_lasts_as_long_as_its_tokens(flow):
    await flow.start({"key_rotation": "1h"})
    (old,) = await key_ids(flow)
    flow.site.clock.advance(3300)
    parent = flow.app_token(expires_in=7200)
    before = (await flow.exchange(parent)).json()
    flow.site.clock.advance(400)
    after = (await flow.exchange(parent)).json()
    signers = [jwt.get_unverified_header(one["access_token"])["kid"] for one in (before, after)]
    assert signers == await key_ids(flow)
    assert signers[0] == old != signers[1]
    assert (await flow.status(before), await flow.status(after)) == (200, 200)
    flow.site.clock.advance(900)
    assert await key_ids(flow) == signers[1:]


async def test_encryption_key_can_be_changed_with_the_old_one_listed(flow, replica, caplog):
    await flow.start({"encryption_key": OLD})
    tokens = await flow.tokens()
    both, new_alone = [await replica({"encryption_key": keys}) for keys in ([NEW, OLD], NEW)]
    assert (await both.status(tokens), await new_alone.status(tokens)) == (200, 401)
    tokens = (await both.refresh(tokens)).json()
    assert await new_alone.status((await new_alone.refresh(tokens)).json()) == 200
    assert "encryption_key does not open" in caplog.text


async def test_token_that_we_did_not_sign_is_refused(flow):
    await flow.start()
    real = (await flow.tokens())["access_token"]
    header, claims = jwt.get_unverified_header(real), claims_of(real)
    key = ec.generate_private_key(ec.SECP256R1())
    for forged in (
        jwt.encode(claims, key, headers=header),
        jwt.encode(claims, key, headers=header | {"kid": "another"}),
        jwt.encode(claims, "k" * 32, headers=header | {"alg": "HS256"}),
        jwt.encode({"iss": claims["iss"]}, key, headers=header),
    ):
        assert await flow.status({"access_token": forged}) == 401


async def test_no_token_is_in_the_store_or_the_log_even_for_one_who_has_our_key(flow):
    await flow.start(state="state.db")
    code = await flow.code()
    tokens = (await flow.refresh((await flow.redeem(code)).json())).json()
    exchanged = (await flow.exchange(flow.app_token())).json()
    provider, runtime = flow.site.provider, flow.site.installed.runtime
    secrets = [code, tokens["access_token"], exchanged["access_token"], *provider._tokens]
    secrets += [*tokens["refresh_token"].split("."), *provider._flow._refresh_tokens]
    records, vault = stored(flow), EncryptedStore(runtime.store, (), runtime.clock)
    grants = [await vault.get(key, Grant) for key in records if key.startswith("consent:grant:")]
    assert len(grants) == 2
    assert "app-alpha" not in str(records)
    everything = f"{records}{grants}{(flow.site.folder / 'audit.jsonl').read_text()}"
    assert [secret for secret in secrets if secret in everything] == []


async def test_strangers_store_nothing(flow):
    await flow.start(state="state.db")
    await flow.authorize()
    before = stored(flow)
    await flow.authorize()
    await flow.redeem("unknown")
    await flow.post("revoke", client_id="agent", token="unknown")
    await flow.browser.get(f"{flow.origin}/oauth/sessions")
    assert stored(flow) == before
    assert list(before) == ["secret:consent"]


async def test_record_of_a_later_release_is_not_misread(flow, caplog):
    await flow.start(state="state.db")
    tokens = await flow.tokens()
    key = f"consent:grant:{claims_of(tokens['access_token'])['sid']}"
    text = stored(flow)[key]
    await flow.site.installed.runtime.store.swap(key, text, "2" + text[1:], 60)
    assert await flow.status(tokens) == 503
    assert "later relayauth" in caplog.text


async def test_store_that_is_down_gives_503_and_loses_no_grant(flow, redis_server, caplog):
    await flow.start(state=redis_server.url)
    assert "no encryption_key" in caplog.text
    tokens = await flow.tokens()
    redis_server.kill()
    for reply in (
        await flow.refresh(tokens),
        await flow.post("revoke", client_id="agent", token="x"),
    ):
        assert error_of(reply) == (503, "temporarily_unavailable")
    page = await flow.authorize()
    assert (page.status_code, page.headers["retry-after"]) == (503, "1")
    assert await flow.status(tokens) == 503
    redis_server.start()
    assert await flow.status((await flow.refresh(tokens)).json()) == 200


async def test_records_of_the_first_release_still_open(flow):
    """The file is never to be made anew."""
    await flow.start({"encryption_key": "k" * 32, **REGISTRATION})
    runtime = flow.site.installed.runtime
    records = json.loads(Path(__file__).with_name("records-format-1.json").read_text())
    for key, text in records.items():
        await runtime.store.swap(key, None, text, None)
    grants = AuthorizationServer(runtime).grants
    person = SignIn(tenant="acme", subject="developer-1", issuer="", fingerprint="")
    (grant,) = await grants.of_person(person)
    assert (grant.scopes, grant.resource) == (("mcp:access",), "myorg/frontend")
    assert grant.profile.userinfo == {"roles": ["viewer"]}
    assert unlock(grant.provider_token, "family.secret").refresh == "refresh"
    assert await grants.last_use(grant) == 1800000060
    assert "Desktop agent" in (await flow.consent_page(client_id="registered-1")).text
    await flow.post("revoke", client_id="registered-1", token="family.secret")
    assert await grants.of_person(person) == []
