import base64

import pytest

from tests.consent.flow import SECRET, error_of


@pytest.mark.parametrize("scheme", ["basic", "BASIC", "Basic"])
async def test_basic_is_taken_in_any_case(flow, scheme):
    await flow.start()
    for secret, status in ((SECRET, 200), ("wrong", 401)):
        pair = base64.b64encode(f"runtime:{secret}".encode()).decode()
        headers = {"Authorization": f"{scheme} {pair}"}
        reply = await flow.exchange(flow.app_token(), auth=None, headers=headers)
        assert reply.status_code == status


@pytest.mark.parametrize("in_form", ["wrong", SECRET])
async def test_basic_with_a_secret_in_the_form_too_is_refused(flow, in_form):
    await flow.start()
    reply = await flow.exchange(flow.app_token(), client_secret=in_form)
    assert error_of(reply) == (400, "invalid_request")
    reply = await flow.post("revoke", auth=("runtime", SECRET), client_secret=in_form, token="a")
    assert error_of(reply) == (400, "invalid_request")
