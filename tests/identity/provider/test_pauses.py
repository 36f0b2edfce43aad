"""A provider's rate limit: on one user, or on all."""

import httpx
import jwt
import pytest

from relayauth.pauses import SEVERAL


def limit(lab, is_limited, reply=None):
    def answer(request):
        token = request.headers["authorization"].removeprefix("Bearer ")
        user = (
            jwt.decode(token, options={"verify_signature": False})["sub"] if "." in token else token
        )
        limited = reply or httpx.Response(429, headers={"Retry-After": "100"})
        return limited if is_limited(user) else httpx.Response(200, json={"sub": user})

    lab.userinfo.mock(side_effect=answer)


@pytest.mark.parametrize("verify", [["jwt", "userinfo"], ["userinfo"]], ids=str)
async def test_one_limited_user_waits_alone_with_all_of_their_tokens(lab, verify):
    limit(lab.configure(verify=verify), lambda user: user == "busy")
    for number in range(50):
        assert await lab.outcome(lab.token(sub="busy", jti=str(number))) == "unavailable"
    assert (lab.userinfo.call_count, 90 < lab.error.retry_after <= 100) == (1, True)
    assert await lab.outcome(lab.token(sub="other")) == "accepted"
    limit(lab, lambda user: False)
    lab.clock.advance(101)
    assert await lab.outcome(lab.token(sub="busy")) == "accepted"


@pytest.mark.parametrize(
    "reply",
    [None, httpx.Response(403, headers={"X-RateLimit-Remaining": "0", "Retry-After": "100"})],
    ids=["429", "403"],
)
async def test_a_limited_opaque_token_that_is_sent_on_and_on_holds_up_no_other(lab, reply):
    limit(lab.configure(verify="userinfo", audience="any"), lambda user: user == "busy", reply)
    assert {await lab.outcome("busy") for _ in range(50)} == {"unavailable"}
    assert (await lab.outcome("other"), lab.userinfo.call_count) == ("accepted", 2)


async def test_several_users_in_a_row_pause_the_endpoint_for_all(lab):
    limit(lab.configure(verify=["jwt", "userinfo"]), lambda user: True)
    assert {await lab.outcome(lab.token(sub=f"user-{n}")) for n in range(20)} == {"unavailable"}
    assert (lab.userinfo.call_count, "users in a row" in str(lab.error)) == (SEVERAL, True)
    limit(lab, lambda user: False)
    lab.clock.advance(101)
    assert await lab.outcome(lab.token()) == "accepted"


async def test_busy_users_among_others_who_are_served_pause_nobody_else(lab):
    limit(lab.configure(verify=["jwt", "userinfo"]), lambda user: user.startswith("busy"))
    for number in range(2 * SEVERAL):
        assert await lab.outcome(lab.token(sub=f"busy-{number}")) == "unavailable"
        assert await lab.outcome(lab.token(sub=f"calm-{number}")) == "accepted"


async def test_a_limit_on_introspection_is_on_our_client_and_so_on_all(lab):
    lab.configure(verify="introspection").introspection.respond(429, headers={"Retry-After": "9"})
    assert {await lab.outcome(token) for token in ("one", "two")} == {"unavailable"}
    assert lab.introspection.call_count == 1


@pytest.mark.parametrize(
    ("said", "is_passed_on"),
    [("Missing openid scope", True), ("Bad token letters", False), ("Bad token 4f1c.x", False)],
)
async def test_a_providers_reason_is_passed_on_unless_it_may_hold_a_token(lab, said, is_passed_on):
    lab.configure(verify="userinfo", audience="any")
    lab.userinfo.respond(403, headers={"WWW-Authenticate": f'Bearer error_description="{said}"'})
    assert await lab.outcome("letters") == "inactive"
    assert (said in str(lab.error)) == is_passed_on


async def test_one_users_known_opaque_tokens_count_as_one_user(lab):
    lab.configure(verify="userinfo", audience="any").userinfo.respond(json={"sub": "busy"})
    tokens = [f"busy-{number}" for number in range(2 * SEVERAL)]
    assert {await lab.outcome(one) for one in tokens} == {"accepted"}
    lab.clock.advance(61)
    limit(lab, lambda token: token.startswith("busy"))
    assert {await lab.outcome(one) for one in tokens} == {"unavailable"}
    assert await lab.outcome("other") == "accepted"


async def test_okta_by_userinfo_alone_takes_an_opaque_token(lab):
    lab.configure(provider="okta", verify="userinfo", audience="any").userinfo.respond(
        json={"sub": "a"}
    )
    assert await lab.outcome("opaque") == "accepted"
