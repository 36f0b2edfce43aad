"""Where a provider's metadata is looked for."""

import httpx
import pytest

ORIGIN = "https://login.example.com"
OIDC, OAUTH = "/.well-known/openid-configuration", "/.well-known/oauth-authorization-server"


def publish(lab, issuer, documents, otherwise=404):
    def answer(request):
        if document := documents.get(request.url.path):
            return httpx.Response(200, json={"issuer": issuer, **document})
        return httpx.Response(otherwise, text="<html>", headers={"location": "/login"})

    return lab.mock.get(host="login.example.com").mock(side_effect=answer)


@pytest.mark.parametrize("otherwise", [404, 401, 302, 200])
@pytest.mark.parametrize(
    ("path", "place"),
    [
        ("", OAUTH),
        ("/", OAUTH),
        ("/acme", OAUTH + "/acme"),
        ("/acme/", OAUTH + "/acme"),
        ("/acme", OIDC + "/acme"),
        ("/acme", "/acme" + OAUTH),
    ],
)
async def test_metadata_is_found_at_each_well_known_address(lab, path, place, otherwise):
    route = publish(lab, ORIGIN + path, {place: {"jwks_uri": f"{lab.issuer}/jwks"}}, otherwise)
    lab.configure(issuer=ORIGIN + path)
    assert await lab.outcome(lab.token(iss=ORIGIN + path)) == "accepted"
    assert route.calls.last.request.url.path == place


async def test_rfc_8414_metadata_of_another_issuer_is_not_followed(lab):
    publish(lab, "https://other.example", {OAUTH: {"jwks_uri": f"{lab.issuer}/jwks"}})
    assert await lab.configure(issuer=ORIGIN).outcome(lab.token(iss=ORIGIN)) == "unavailable"
    assert ("calls itself" in str(lab.error), lab.jwks.called) == (True, False)


async def test_with_no_metadata_the_error_says_where_it_was_looked_for(lab):
    publish(lab, ORIGIN, {})
    assert await lab.configure(issuer=ORIGIN).outcome(lab.token(iss=ORIGIN)) == "unavailable"
    assert f"HTTP 404 at {ORIGIN}{OIDC}, and there is no RFC 8414 metadata" in str(lab.error)


@pytest.mark.parametrize(("second", "expected"), [(True, "accepted"), (False, "unavailable")])
async def test_an_endpoint_is_looked_for_in_both_documents_once(lab, second, expected):
    documents = {OIDC: {"jwks_uri": f"{lab.issuer}/jwks"}}
    documents[OAUTH] = {"introspection_endpoint": f"{lab.issuer}/introspect"} if second else None
    route = publish(lab, ORIGIN, documents)
    lab.configure(issuer=ORIGIN, verify="introspection")
    assert await lab.outcome("first") == expected
    asked = route.call_count
    assert (await lab.outcome("second"), route.call_count) == (expected, asked)
