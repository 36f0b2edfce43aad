import pytest
from hypothesis import given
from hypothesis import strategies as st

from relayauth.access.principal import Principal
from relayauth.config.settings import Settings
from relayauth.core.cedar import ask_cedar
from relayauth.core.request import Reading
from relayauth.core.unknowns import NO_OPEN_TESTS
from relayauth.errors import TokenRejectedError
from relayauth.identity.checks import check_access_token, check_audience, deadline
from relayauth.identity.claims import TokenClaims, map_claims
from relayauth.identity.token import Jwt, parse
from relayauth.policy.cedar.files import Policies, parse_policies
from relayauth.policy.engine import Engine
from relayauth.policy.operation import Operation
from tests.harness import RESOURCE
from tests.servers import MODEL
from tests.strategies import JSON, TEXT

ATTRIBUTES = {
    "department": "String",
    "level": "Long",
    "staff": "Bool",
    "sites": "Set<String>",
    "network": "ipaddr",
}


def settings_for(entitlement="held", **tenant):
    claims = {
        "entitlements": {"applications": entitlement},
        "attributes": {name: name for name in ATTRIBUTES},
    }
    tenants = {"acme": {"issuer": "https://a.example", "claims": claims, **tenant}}
    principal = {**MODEL["principal"], "attributes": ATTRIBUTES}
    return Settings.model_validate(
        {"resource": RESOURCE, "tenants": tenants, **MODEL, "principal": principal}
    )


def mapped(claims, entitlement="held"):
    return map_claims(
        settings_for(entitlement), "acme", TokenClaims({"sub": "u", **claims}, {}, {})
    )


def test_the_reference_reply_becomes_a_caller():
    applications = {"app-alpha": ["read", "write"], "app-beta": ["read"]}
    infrastructure = {"firewalls": ["read"], "networks": []}
    reply = {
        "sub": "user-123",
        "roles": ["developer", "viewer"],
        "entitlements": {"applications": applications, "infrastructure": infrastructure},
    }
    for source, expected in [
        ("applications", {"app-alpha": {"read", "write"}, "app-beta": {"read"}}),
        ("infrastructure", {"firewalls": {"read"}}),
    ]:
        caller = map_claims(
            settings_for(f"entitlements.{source}"), "acme", TokenClaims({}, {}, reply)
        ).caller
        assert (caller.subject, caller.roles) == ("user-123", {"developer", "viewer"})
        assert caller.entitlements["applications"] == expected
    assert mapped({"roles": "admin"}).caller.roles == {"admin", "developer", "viewer"}


@pytest.mark.parametrize(
    ("shape", "claims"),
    [
        ("held", {"held": {"a:1": ["read", "write", "own"], "7": "read", "c": []}}),
        (
            "held",
            {"held": {"a:1": {"read": True, "write": True}, "7": {"read": True, "write": False}}},
        ),
        (
            "resource_access",
            {
                "resource_access": {
                    "a:1": {"roles": ["read", "write"]},
                    "7": {"roles": ["read"]},
                    "account": {"roles": ["view"]},
                }
            },
        ),
        (
            "held",
            {
                "held": [
                    {"id": "a:1", "permissions": ["read"]},
                    {"id": "a:1", "permissions": "write"},
                    {"id": 7, "permissions": ["read"]},
                    "junk",
                ]
            },
        ),
        (
            {"claim": "held", "id": "app.name", "permissions": "may"},
            {
                "held": [
                    {"app": {"name": "a:1"}, "may": ["read", "write"]},
                    {"app": {"name": "7"}, "may": ["read"]},
                ]
            },
        ),
        (
            {"claim": "held", "pattern": "fw.{permission}:{id}"},
            {
                "held": [
                    "fw.read:a:1",
                    "fw.write:a:1",
                    "fw.read:7",
                    "fwxread:c",
                    "x-fw.read:c",
                    "fw.own:c",
                    "fw.read:",
                ]
            },
        ),
        (
            {"claim": "scope", "pattern": "{id}/{permission}"},
            {"scope": "openid a:1/read a:1/write 7/read"},
        ),
        (
            "https://claims.example.com/held",
            {"https://claims.example.com/held": {"a:1": ["read", "write"], "7": ["read"]}},
        ),
    ],
)
def test_every_shape_of_entitlement_gives_the_same_caller(shape, claims):
    assert mapped(claims, shape).caller.entitlements["applications"] == {
        "a:1": {"read", "write"},
        "7": {"read"},
    }


def test_missing_and_ill_typed_claims_grant_nothing_and_are_reported():
    result = mapped({"level": "high", "staff": "true", "sites": "eu", "held": True})
    assert result.caller.attributes == {"level": None, "staff": True, "sites": ("eu",)}
    assert (result.caller.roles, result.caller.entitlements) == (set(), {"applications": {}})
    assert {"roles: no claim roles", "attributes.level: the claim is not a Long"} <= set(
        result.missing
    )


@pytest.mark.parametrize("claim", ["", [], {"/": 1}, False, [None]])
def test_an_unreadable_resource_claim_binds_to_nothing(claim):
    assert mapped({"resource": claim}).caller.resources == ()


NAMES = [
    "sub",
    "aud",
    "exp",
    "iat",
    "azp",
    "client_id",
    "scope",
    "scp",
    "roles",
    "groups",
    "held",
    "resource",
    "_claim_names",
    "typ",
    "cnf",
    *ATTRIBUTES,
]
CLAIMS = st.dictionaries(st.sampled_from(NAMES), JSON)
SETTINGS = settings_for()
READS_ALL = " || ".join(f"principal has {name}" for name in (*ATTRIBUTES, "client", "applications"))
POLICIES = Policies(
    None,
    tuple(
        parse_policies(f"permit (principal, action, resource) when {{ {READS_ALL} }};", "f", "f")
    ),
    (),
    "v",
)


@pytest.mark.slow
@given(CLAIMS, CLAIMS, CLAIMS)
def test_any_claims_give_one_cedar_principal_or_a_rejection(token, introspection, userinfo):
    try:
        caller = map_claims(SETTINGS, "acme", TokenClaims(token, introspection, userinfo)).caller
    except TokenRejectedError as error:
        assert error.reason == "malformed"
    else:
        engine = Engine(SETTINGS, POLICIES, [], "test")
        action = engine.actions(Operation("tool", "act")).described
        reading = Reading(Principal(engine, caller).user, {engine.server: NO_OPEN_TESTS}, {}, {})
        assert next(ask_cedar(action.covering.query(reading, {}))).allowed
        assert all(scope.isascii() and '"' not in scope for scope in caller.scopes)


@given(CLAIMS, JSON)
def test_any_claims_that_pass_the_checks_name_us_and_have_not_expired(claims, kind):
    tenant = SETTINGS.tenants["acme"]
    try:
        check_access_token(tenant, Jwt("", {"typ": kind}, claims))
        until = deadline(tenant, claims, 1000)
        assert until is None or until > 1000
        check_audience(tenant, RESOURCE, claims.get("aud"))
    except TokenRejectedError as error:
        assert str(error)
    else:
        assert RESOURCE in str(claims["aud"])


@given(
    st.lists(st.sampled_from(["eyJhbGciOiJSUzI1NiJ9", "eyJ", "e30", "W10", ""]) | TEXT, max_size=6)
)
def test_any_text_is_a_jwt_an_opaque_token_or_a_rejection(parts):
    try:
        parsed = parse(".".join(parts))
    except TokenRejectedError as error:
        assert error.reason in ("malformed", "signature")
    else:
        assert parsed is None or len(parts) <= 3


@pytest.mark.parametrize(
    ("mapping", "claims", "unknown"),
    [
        ({"groups": "teams[].name"}, {"teams": [{"name": "a"}]}, None),
        ({"groups": "teams[].name || teams"}, {"teams": ["a"]}, None),
        ({"groups": "teams[].name"}, {"teams": [{"name": "a"}, "b"]}, "groups"),
        ({"groups": "teams[].name"}, {"teams": [{"title": "a"}]}, "groups"),
        ({"groups": "orgs.*.teams[]"}, {"orgs": [{"teams": ["a"]}]}, "groups"),
        ({"attributes": {"staff": "job.kind == 'staff'"}}, {"job": "{}"}, "attributes.staff"),
        ({"attributes": {"sites": "sites"}}, {"sites": "eu,us"}, "attributes.sites"),
        (
            {"entitlements": {"applications": "held"}},
            {"held": {"a": "read write"}},
            "entitlements.applications",
        ),
        (
            {"entitlements": {"applications": {"claim": "held", "pattern": "{permission}:{id}"}}},
            {"held": "read:a write:b"},
            "entitlements.applications",
        ),
        ({}, {"clientId": "app1"}, "client"),
    ],
)
def test_a_claim_that_its_mapping_reads_only_in_part_is_incomplete(mapping, claims, unknown):
    sources = TokenClaims({"sub": "u", **claims}, {}, {})
    caller = map_claims(settings_for(claims=mapping), "acme", sources).caller
    assert caller.incomplete == {unknown} - {None}


def test_one_grant_is_read_as_a_list_of_one():
    caller = mapped({"held": {"id": "a", "permissions": ["read"]}}).caller
    assert caller.entitlements["applications"] == {"a": {"read"}}


@pytest.mark.parametrize(
    "claims",
    [{"bound": '{"to": "/a"}'}, {"bound": {"To": "/a"}}, {"_claim_names": {"bound": "elsewhere"}}],
)
def test_a_resource_claim_that_is_overlooked_binds_to_nothing(claims):
    settings, sources = settings_for(claims={"resource": "bound.to"}), {"sub": "u", **claims}
    assert map_claims(settings, "acme", TokenClaims(sources, {}, {})).caller.resources == ()
