"""AuthZEN, the shadow policies and the `history` command read what is stored."""

import asyncio
import json

import pytest

from tests.harness import PERMIT_ALL
from tests.history.shop import CAP, REFUNDED, amounts, outcomes, shop
from tests.servers import forbid


async def is_allowed(site, subject, amount):
    question = {
        "subject": subject,
        "action": {"name": "refund", "properties": {"amount": amount}},
        "resource": {"type": "Server", "id": "shop"},
    }
    headers = {"Authorization": f"Bearer {site.token('app', scopes='ask')}"}
    reply = await site.http.post(
        f"{site.origin}/access/v1/evaluation", json=question, headers=headers
    )
    return reply.json()["decision"]


async def test_authzen_reads_a_budget_and_spends_nothing(state, modern_site):
    site = modern_site
    await site.start(shop()[0], CAP, history=REFUNDED, decisions={"scope": "ask"}, state=state)
    assert (await site.user().call("refund", {"amount": 150})).ok
    for subject in ({"type": "user", "id": "user-1"}, {"type": "token", "id": site.token()}):
        answers = [await is_allowed(site, subject, amount) for amount in (50, 50, 51, -1)]
        assert answers == [True, True, False, False]
    assert site.audit("decision")[0]["history"] == {"refunded": 200}
    assert (await site.user().call("refund", {"amount": 50})).ok


async def test_a_history_per_sign_in_is_unknown_for_a_subject_with_no_token(modern_site):
    history = {"refunded": REFUNDED["refunded"] | {"per": "session"}}
    await modern_site.start(shop()[0], CAP, history=history, decisions={"scope": "ask"})
    assert not await is_allowed(modern_site, {"type": "user", "id": "user-1"}, 1)
    assert await is_allowed(modern_site, {"type": "token", "id": modern_site.token()}, 1)


@pytest.mark.parametrize("live", [CAP, PERMIT_ALL], ids=["read by both", "read by the shadow"])
async def test_the_shadow_sees_a_call_once_and_spends_nothing(modern_site, live):
    (shadow := modern_site.folder / "next").mkdir()
    tighter = PERMIT_ALL + forbid("refund", "context.history.refunded > 100")
    (shadow / "policies.cedar").write_text(tighter)
    await modern_site.start(shop()[0], live, history=REFUNDED, shadow="next")
    assert await outcomes(modern_site.user(), "refund", *amounts(100, 100)) == [True, True]
    (line,) = modern_site.audit("shadow")
    assert (line["shadow"], line["history"]) == ("deny", {"refunded": 200})


async def test_a_shadow_with_the_same_policies_never_differs(modern_site):
    history = {
        "tries": {"of": "deploy", "per": "input.apps", "within": "1h"},
        "refunded": REFUNDED["refunded"] | {"when": "context.input has amount"},
    }
    policies = PERMIT_ALL + forbid("deploy", "context.history.tries > 1")
    (shadow := modern_site.folder / "next").mkdir()
    (shadow / "policies.cedar").write_text(policies)
    await modern_site.start(shop()[0], policies, history=history, shadow="next")
    calls = [{"apps": list(apps)} for apps in ("a", "ab", "ba")]
    assert await outcomes(modern_site.user(), "deploy", *calls) == [True, False, False]
    assert await outcomes(modern_site.user(), "refund", *amounts(-1)) == [False]
    assert modern_site.audit("shadow") == []


async def test_an_operator_sees_and_clears_a_history(state, modern_site, command):
    history = REFUNDED | {
        "by_order": {"of": "refund", "per": ["subject", "input.order"], "within": "1h"},
        "orders": {"of": "refund", "values": "input.order", "per": [], "within": "1h"},
    }
    await modern_site.start(shop()[0], CAP, history=history, state=state)
    user, other = modern_site.user(), modern_site.user("user-2")
    assert (await user.call("refund", {"amount": 200, "order": "a\x1b[2J"})).ok
    assert (await other.call("refund", {"amount": 200, "order": "b"})).ok

    async def run(*flags):
        return await asyncio.to_thread(command, "history", modern_site.config, *flags)

    assert (await run("--tenant", "acme", "--subject", "user-1")).out.splitlines() == [
        "refunded: 200",
        'by_order (input.order "a\\u001b[2J"): 1',
        'orders (whole tenant): ["a\\u001b[2J", "b"]',
    ]
    for name in ("refunded", "by_order"):
        assert (await run("--subject", "user-1", "--clear", name)).out.startswith(f"Cleared {name}")
    shown = json.loads((await run("--subject", "user-1", "--json")).out)["history"]
    assert [remembered["value"] for remembered in shown[:2]] == [0, 0]
    line = modern_site.audit("history")[0]
    assert (line["outcome"], line["subject"], line["name"]) == ("cleared", "user-1", "refunded")
    assert (await user.call("refund", {"amount": 200})).ok
    assert not (await other.call("refund", {"amount": 1})).ok
    assert 'did you mean "refunded"' in (await run("--subject", "a", "--clear", "refundd")).err
    assert "say whose with --subject" in (await run("--clear", "refunded")).err


async def test_nothing_is_cleared_unless_the_audit_log_has_it(modern_site, command):
    await modern_site.start(shop()[0], CAP, history=REFUNDED)
    assert (await modern_site.user().call("refund", {"amount": 200})).ok
    (log := modern_site.folder / "audit.jsonl").unlink()
    log.mkdir()
    flags = ("--subject", "user-1", "--clear", "refunded")
    assert (await asyncio.to_thread(command, "history", modern_site.config, *flags)).code == 1
    log.rmdir()
    assert not (await modern_site.user().call("refund", {"amount": 1})).ok
