"""The pages show all that is in force, and an untick works or is not offered."""

import re
from itertools import combinations

from tests.consent.flow import REGISTRATION, SCOPES, query_of, values, words


def checkboxes(page):
    return re.findall(r'type="checkbox" name="grant" value="([^"]*)"', page.text)


def listed(page):
    return sorted(re.findall(r"<li>.*?<code>(.*?)</code>", page.text))


async def test_no_unticked_scope_is_in_force_and_the_sessions_page_lists_what_is(flow):
    await flow.start()
    optional = ["files:read", "files:write", "files:admin"]
    for count in range(4):
        for ticked in combinations(optional, count):
            page = await flow.consent_page(scope=" ".join(["mcp:access", *optional]))
            answer = await flow.answer(page, grant=["mcp:access", *ticked])
            tokens = (await flow.redeem(query_of(answer)["code"])).json()
            in_force = (await flow.call(tokens)).data["scopes"]
            assert set(in_force) <= {"mcp:access", *ticked}
            if list(ticked) == optional[:count]:
                assert set(in_force) == {"mcp:access", *ticked}
            sessions = await flow.sessions_page()
            assert listed(sessions) == in_force
            await flow.press(sessions, revoke="all")
    assert "Unticking this also withholds: Change files; Manage files" in words(page)


async def test_connect_scope_and_what_it_implies_have_no_checkbox(flow):
    catalog = SCOPES["catalog"] | {"mcp:access": {"implies": "files:read"}}
    await flow.start(scopes=SCOPES | {"catalog": catalog})
    page = await flow.consent_page(scope="mcp:access files:read files:write")
    assert checkboxes(page) == ["files:write"]
    assert values(page, "grant") == ["mcp:access", "files:read", "files:write"]


async def test_implied_scopes_are_listed_though_nobody_asked_for_them(flow):
    registration = REGISTRATION["registration"] | {"max_scopes": ["mcp:access", "files:admin"]}
    await flow.start({"registration": registration})
    ask = {"client_id": (await flow.register()).json()["client_id"]}
    ask["scope"] = "mcp:access files:admin"
    in_force = (await flow.call(await flow.tokens(**ask))).data["scopes"]
    assert len(in_force) == 4
    assert listed(await flow.authorize(**ask)) == in_force
    assert listed(await flow.sessions_page()) == in_force


async def test_scope_that_the_persons_own_bound_brings_into_force_is_shown(flow):
    catalog = SCOPES["catalog"] | {"files:admin": {"implies": "shell"}}
    await flow.start(tenant={"claims": {"resource": "home"}}, scopes=SCOPES | {"catalog": catalog})
    flow.site.provider.set_claims("developer-1", home="myorg/mine")
    assert "Includes: Run commands" in words(await flow.consent_page(scope="files:admin"))
    tokens = await flow.tokens(scope="mcp:access files:admin")
    in_force = (await flow.call(tokens)).data["scopes"]
    assert "shell" in in_force
    assert listed(await flow.sessions_page()) == in_force
