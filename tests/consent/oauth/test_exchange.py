from relayauth.identity.token import fingerprint, parse
from relayauth.testing import IdentityProvider
from tests.consent.flow import ACCESS_TOKEN, CLIENTS, SECRET, claims_of, error_of, values


async def test_runtime_trades_a_token_for_a_narrower_one(flow, era, state):
    await flow.start(state=state)
    flow.site.era = era
    parent = flow.app_token()
    reply = await flow.exchange(
        parent, scope="mcp:access files:read", resource=f"{flow.site.resource}/myorg/frontend"
    )
    tokens = reply.json()
    assert tokens["issued_token_type"] == ACCESS_TOKEN
    assert 0 < tokens["expires_in"] <= 900
    assert "refresh_token" not in tokens
    assert (await flow.call(tokens)).data == {
        "principal": "acme/developer-1",
        "client": "runtime",
        "scopes": ["files:read", "mcp:access"],
        "roles": ["developer", "viewer"],
        "applications": [],
        "resources": ["myorg/frontend"],
    }
    assert not (await flow.call(tokens, "read", path="myorg/backend")).ok
    (line,) = flow.site.audit("token")
    assert (line["outcome"], line["parent_token_id"]) == ("exchanged", claims_of(parent)["jti"])


async def test_exchange_never_gives_more_than_the_token_and_the_ceiling(flow):
    await flow.start()
    inside = flow.site.resource + "/"
    bound = flow.app_token(resource="myorg/frontend")
    for token, change, error in (
        (flow.app_token(), {"scope": "files:admin"}, "invalid_scope"),
        (flow.app_token(scopes="files:read"), {"scope": "files:write"}, "invalid_scope"),
        (flow.app_token(), {"scope": "files:*"}, "invalid_scope"),
        (flow.app_token(scopes="shell"), {"scope": "shell"}, "invalid_scope"),
        (
            flow.app_token(scopes="shell"),
            {"scope": "shell", "resource": inside + "a"},
            "invalid_scope",
        ),
        (bound, {"resource": inside + "myorg"}, "invalid_target"),
        (bound, {"resource": inside + "myorg/frontend-admin"}, "invalid_target"),
        (bound, {"audience": "https://other.example"}, "invalid_target"),
    ):
        assert error_of(await flow.exchange(token, **change)) == (400, error), change
    seen = (await flow.call((await flow.exchange(bound)).json())).data
    assert seen["scopes"] == ["files:read", "files:write", "mcp:access"]
    assert seen["resources"] == ["myorg/frontend"]


async def test_an_exchanged_token_cannot_ask_over_authzen(flow):
    await flow.start(decisions={"scope": "files:read"})
    own = flow.app_token()
    narrow = (await flow.exchange(own, scope="mcp:access files:read")).json()["access_token"]
    question = {
        "subject": {"type": "user", "id": "viewer-1"},
        "action": {"name": "anything"},
        "resource": {"type": "server", "id": "files"},
    }
    for token, status in ((own, 200), (narrow, 403)):
        headers = {"Authorization": f"Bearer {token}"}
        url = f"{flow.origin}/access/v1/evaluation"
        reply = await flow.browser.post(url, json=question, headers=headers)
        assert reply.status_code == status, reply.text
    assert "stands for a user" in reply.text


async def test_exchange_does_not_shed_the_first_clients_resource_ceiling(flow):
    app1 = {"allowed_resources": "/srv/{subject}", "denied_resources": "/srv/{subject}/a/.ssh"}
    await flow.start(tenant={"clients": CLIENTS | {"app1": app1}})
    home = f"{flow.site.resource}//srv/developer-1"
    for resource in (
        None,
        f"{flow.site.resource}//etc",
        f"{home}/a",
        f"{home}/A",
        f"{home}/a/.ssh",
    ):
        reply = await flow.exchange(flow.app_token(), resource=resource)
        assert error_of(reply) == (400, "invalid_target"), resource
    assert (await flow.exchange(flow.app_token(), resource=f"{home}/a/src")).status_code == 200


async def test_exchanged_token_never_outlasts_its_parent(flow):
    await flow.start()
    parent = flow.app_token(expires_in=300)
    tokens = (await flow.exchange(parent)).json()
    assert claims_of(tokens["access_token"])["exp"] <= claims_of(parent)["exp"]
    flow.site.clock.advance(301)
    assert await flow.status(tokens) == 401


async def test_exchanged_token_dies_with_its_parent(flow):
    await flow.start(tenant={"verify": ["jwt", "userinfo"]})
    revoke = flow.revocations

    async def at_the_provider(token):
        flow.site.provider.revoke(token)
        flow.site.clock.advance(61)

    for number, order in enumerate(
        (
            lambda token: revoke.token(fingerprint(token, parse(token)), 600),
            lambda token: revoke.jti("acme", claims_of(token)["jti"], 600),
            lambda token: revoke.session("acme", claims_of(token)["sid"], 600),
            at_the_provider,
            lambda token: revoke.subject("acme", "developer-1", 600, "app1"),
        )
    ):
        parent = flow.app_token(sid=f"sign-in-{number}")
        tokens = (await flow.exchange(parent)).json()
        assert await flow.status(tokens) == 200
        await order(parent)
        assert await flow.status(tokens) == 401, number
        assert error_of(await flow.exchange(parent)) == (400, "invalid_request")


async def test_a_logout_ends_what_was_exchanged_for_an_undated_token(flow):
    await flow.start()
    tokens = (await flow.exchange(flow.app_token(iat=None))).json()
    await flow.revocations.signed_out("acme", "developer-1", 600, flow.site.clock())
    assert await flow.status(tokens) == 401


async def test_exchanging_again_does_not_reset_a_session_limit(flow):
    await flow.start()
    parent = flow.app_token(scopes="mcp:access shell", resource="repo")
    ran = [(await flow.call((await flow.exchange(parent)).json(), "run")).ok for _ in range(3)]
    assert ran == [True, True, False]


async def test_person_can_revoke_an_exchanged_token_and_keep_its_parent(flow):
    await flow.start()
    parent = flow.app_token()
    tokens = (await flow.exchange(parent)).json()
    page = await flow.sessions_page()
    await flow.press(page, revoke=values(page, "revoke")[0])
    assert (await flow.status(tokens), await flow.status({"access_token": parent})) == (401, 200)


async def test_only_an_authenticated_client_with_a_good_token_may_exchange(flow):
    await flow.start()
    good = flow.app_token()
    ours = (await flow.exchange(good)).json()["access_token"]
    id_token = "urn:ietf:params:oauth:token-type:id_token"
    for token, change, expected in (
        (good, {"auth": ("runtime", "wrong")}, (401, "invalid_client")),
        (good, {"auth": None, "client_id": "agent"}, (400, "unauthorized_client")),
        (good, {"subject_token_type": None}, (400, "invalid_request")),
        (good, {"subject_token_type": id_token}, (400, "invalid_request")),
        (good, {"requested_token_type": id_token}, (400, "invalid_request")),
        (good, {"actor_token": good}, (400, "invalid_request")),
        (None, {}, (400, "invalid_request")),
        ("junk", {}, (400, "invalid_request")),
        (ours, {}, (400, "invalid_request")),
        (flow.app_token(expires_in=-5), {}, (400, "invalid_request")),
        (flow.app_token(audience="https://other.example"), {}, (400, "invalid_request")),
    ):
        assert error_of(await flow.exchange(token, **change)) == expected, change
    assert good not in (flow.site.folder / "audit.jsonl").read_text()


async def test_one_tenants_secret_is_no_good_for_anothers_client_of_that_name(flow):
    with IdentityProvider() as other:
        clients = {"app1": {}, "runtime": {"secret": "another secret"}}
        tenants = {
            "acme": {"issuer": flow.site.provider.issuer, "clients": CLIENTS, "client_id": "us"},
            "globex": {"issuer": other.issuer, "clients": clients, "verify": "introspection"},
        }
        await flow.start(tenants=tenants)
        for opaque in (False, True):
            token = other.token(
                "user-1", audience=flow.site.resource, scopes="mcp:access", opaque=opaque
            )
            other.requests.clear()
            refused = await flow.exchange(token, headers={"X-Tenant": "globex"})
            assert (error_of(refused), other.requests) == ((400, "invalid_request"), {})
            tokens = (await flow.exchange(token, auth=("runtime", "another secret"))).json()
            assert (await flow.call(tokens)).data["principal"] == "globex/user-1"
        assert (await flow.exchange(flow.app_token(), auth=("runtime", SECRET))).status_code == 200
