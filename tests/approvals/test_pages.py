"""The inbox and a request's page, over HTTP, with the stand-in provider's sign-in."""

import asyncio
from dataclasses import dataclass

import pytest

from tests.approvals.desk import Desk, meta_of
from tests.consent.flow import Flow, values, words
from tests.identity.test_revocation import CAEP, event, push


@dataclass
class Browser:
    flow: Flow
    desk: Desk

    async def open(self, id_="", user="manager-1", query=""):
        path = f"/oauth/approvals/{id_}".removesuffix("/")
        page = await self.flow.browser.get(f"{self.flow.origin}{path}{query}")
        return await self.flow.sign_in(page, user) if page.status_code == 303 else page

    async def submit(self, page, decision="approve", headers=None, **changes):
        form = {"csrf": values(page, "csrf")[0], "decision": decision} | changes
        reply = await self.flow.browser.post(
            page.url.copy_with(query=None), data=form, headers=headers
        )
        return (
            await self.flow.browser.get(reply.headers["location"])
            if reply.status_code == 303
            else reply
        )


@pytest.fixture(params=[{}, {"consent": {}}], ids=["alone", "with consent"])
async def browser(flow, desk, request):
    for name in ("manager-1", "manager-2"):
        desk.site.provider.set_claims(name, roles=["manager"])
    desk.site.provider.set_claims("clerk")
    await desk.start(**request.param)
    flow.origin = desk.site.origin
    return Browser(flow, desk)


async def test_a_sign_in_from_before_a_change_of_claims_never_answers_again(browser, desk):
    site, manager = desk.site, {"format": "iss_sub", "sub": "manager-1"}
    site.installed.runtime.store._clock = site.clock
    page = await browser.open(await desk.open())
    demoted = event(site, sub_id=manager, events={CAEP + "token-claims-change": {}})
    assert (await push(site, demoted)).is_success
    site.clock.advance(880)
    assert "no longer signed in" in words(await browser.submit(page))


async def test_a_manager_follows_the_link_signs_in_and_approves(browser, desk):
    id_ = await desk.open(client_id="desk-agent")
    page = await browser.open(id_)
    for part in ("clerk", "desk-agent", "amount 900", "needs a manager", "Waiting for 1 approval"):
        assert part in words(page)
    assert f'href="/oauth/approvals/{id_}"' in (await browser.open()).text
    after = await browser.submit(page, comment="Fine")
    assert "You approved this request." in words(after)
    assert values(after, "decision") == []
    assert "No request waits for you" in words(await browser.open())
    assert (await desk.refund(client_id="desk-agent")).ok
    assert "Used. The call was allowed" in words(await browser.open(id_))


async def test_the_requester_confirms_their_own_call_and_cannot_approve_it(browser, desk):
    user = desk.site.user("clerk")
    page = await browser.open(meta_of(await user.call("erase", {"name": "a"}))["id"], "clerk")
    assert "You confirmed this request." in words(await browser.submit(page))
    assert (await user.call("erase", {"name": "a"})).ok
    own = await browser.open(await desk.open())
    assert (values(own, "decision"), "someone else must approve" in words(own)) == ([], True)
    forced = await browser.submit(page.__class__(200, request=own.request, text=page.text))
    assert "nobody approves their own call" in words(forced)


async def test_someone_who_may_not_answer_sees_nothing_of_the_call(browser, desk):
    page = await browser.open(await desk.open(subject="another", note="private"), "clerk")
    assert (page.status_code, "private" in page.text, "another" in page.text) == (404, False, False)
    assert (await browser.open("0" * 40)).status_code == 404


async def test_arguments_are_text_and_are_shown_whole(browser, desk):
    note = (
        "</pre><script>alert(1)</script>\u202eevil\ufe0f\U000e0041"
        + "\n" * 3
        + "y" * 30_000
        + "the end"
    )
    page = await browser.open(await desk.open(note=note))
    assert "<script>" not in page.text
    assert page.text.isascii()
    assert "\\u202eevil\\ufe0f\\udb40\\udc41\\n \\n \\n " + "y" * 30_000 + 'the end"' in words(page)


async def test_a_double_click_and_a_late_click_say_what_happened(browser, desk):
    id_ = await desk.open()
    page = await browser.open(id_)
    both = map(words, await asyncio.gather(browser.submit(page), browser.submit(page)))
    assert sorted("You had already approved" in text for text in both) == [False, True]
    assert "not recorded, because you had already approved" in words(
        await browser.submit(page, "deny")
    )
    page = await browser.open(other := await desk.open(901))
    await desk.answer(other, "manager-2", "deny", comment="<b>No</b>")
    late = words(await browser.submit(page))
    assert "not recorded, because this request was already denied" in late
    assert "manager-2 denied it" in late
    assert "<b>No</b>" in late


async def test_a_forged_or_stale_form_records_nothing(browser, desk):
    id_ = await desk.open()
    page = await browser.open(id_)
    assert (await browser.submit(page, csrf="forged")).status_code == 403
    assert (
        await browser.submit(page, headers={"Origin": "https://other.example"})
    ).status_code == 403
    await browser.open(id_, "manager-2", "?switch=1")
    assert "That page was for someone else" in words(await browser.submit(page))
    desk.site.clock.advance(901)
    assert "no longer signed in. Your comment was: Keep me" in words(
        await browser.submit(page, comment="Keep me")
    )
    assert (await desk.read(id_))["answers"] == []


async def test_a_change_of_claims_ends_what_a_visit_may_answer(browser, desk):
    page = await browser.open(id_ := await desk.open())
    desk.site.provider.set_claims("manager-1", roles=[])
    await desk.site.installed.runtime.resolver.revocations.claims_changed("acme", "manager-1", 60)
    assert "was not recorded" in words(await browser.submit(page))
    assert (await browser.open(id_)).status_code == 404


async def test_signing_out_of_the_pages_keeps_the_answers(browser, desk):
    await browser.submit(await browser.open(await desk.open()))
    assert "You are signed out" in words(await browser.submit(await browser.open(), sign_out="1"))
    assert (await desk.refund()).ok
