"""Notices that are shown once, on the page that follows a form. They need no `consent` section."""

import secrets

from starlette.requests import Request
from starlette.responses import RedirectResponse, Response

from relayauth.consent.browser.cookies import Cookies
from relayauth.consent.oauth.protocol import Parameters
from relayauth.consent.storage.encrypted import EncryptedStore, derived
from relayauth.consent.storage.records import Notice, SignIn
from relayauth.guard.runtime import Runtime
from relayauth.store_keys import key_of

_NOTICE_LASTS = 60


class Notices:
    """Stores a notice for the page that a redirect leads to, and hands it out once.

    Only the redirect's address names a notice, so no other tab or later visit can show it.
    """

    def __init__(self, runtime: Runtime, records: EncryptedStore) -> None:
        self._clock = runtime.clock
        self._records = records
        self._cookies = Cookies(runtime.settings.origin)

    async def redirect(
        self, request: Request, url: str, reader: SignIn, text: str, topic: str | None = None
    ) -> Response:
        """Send the browser to `url`, whose page calls `take` to get the notice."""
        id_ = secrets.token_hex(8)
        notice = Notice(text=text, topic=topic, ends=self._clock() + _NOTICE_LASTS)
        await self._records.add(self._key(request, reader, id_), notice)
        return RedirectResponse(f"{url}{'&' if '?' in url else '?'}notice={id_}", 303)

    async def take(self, request: Request, query: Parameters, reader: SignIn) -> Notice | None:
        id_ = query.get("notice")
        if id_ is None:
            return None
        held = await self._records.get(self._key(request, reader, id_), Notice)
        return held.record if held and await self._records.take(held) else None

    def _key(self, request: Request, reader: SignIn, id_: str) -> str:
        purpose = key_of("notice", reader.tenant, reader.subject, id_)
        return key_of("consent", "notice", derived(self._cookies.browser_secret(request), purpose))
