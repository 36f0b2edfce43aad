"""The sign-in, the visit, the form check and the notices serve a page on any protected server."""

from fastmcp import FastMCP
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from relayauth.consent.browser.cookies import Cookies
from relayauth.consent.browser.forms import check_form, form_token
from relayauth.consent.browser.notices import Notices
from relayauth.consent.browser.pages import PageLink, as_page
from relayauth.consent.browser.sign_in_pages import SignInPages
from relayauth.consent.browser.visits import Visits
from relayauth.consent.oauth.protocol import Parameters
from relayauth.consent.storage.encrypted import EncryptedStore


def routes_of_a_page(runtime):
    origin = runtime.settings.origin
    records, cookies = EncryptedStore(runtime.store, (), runtime.clock), Cookies(origin)
    visits = Visits(runtime, records, SignInPages(runtime, records))
    notices, home = Notices(runtime, records), PageLink("Home", "/page")

    async def page(request):
        form, secret = await Parameters.of(request), cookies.browser_secret(request)
        visit = await visits.require(request, form, home.url)
        if isinstance(visit, Response):
            return visit
        if request.method == "POST":
            check_form(request, form, origin, secret)
            return await notices.redirect(request, origin + home.url, visit.sign_in, "Done.")
        notice = await notices.take(request, form, visit.sign_in)
        shown = {"person": visit.person, "notice": notice and notice.text}
        return JSONResponse(shown | {"csrf": form_token(secret, visit.sign_in)})

    return [
        Route(home.url, as_page(page, cookies, home), methods=["GET", "POST"]),
        Route("/oauth/callback/{tenant}", as_page(visits.resume, cookies, home)),
    ]


async def test_a_page_needs_only_the_tenants_client_id(flow):
    def app(server):
        built = server.http_app()
        built.router.routes[:0] = routes_of_a_page(flow.site.installed.runtime)
        return built

    flow.site.provider.set_claims("developer-1")
    await flow.site.start(FastMCP("bare"), tenant={"client_id": "relayauth"}, app=app)
    flow.origin = flow.site.origin
    page = await flow.sign_in(await flow.browser.get(f"{flow.origin}/page"))
    assert page.json()["person"] == "developer-1"
    assert (await flow.browser.post(page.url, data={"csrf": "forged"})).status_code == 403
    redirect = await flow.browser.post(page.url, data={"csrf": page.json()["csrf"]})
    assert [(await flow.follow(redirect)).json()["notice"] for _ in range(2)] == ["Done.", None]
