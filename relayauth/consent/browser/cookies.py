"""The cookies of the pages."""

import re

from starlette.requests import Request
from starlette.responses import Response

from relayauth.consent.storage.encrypted import new_secret

MOST_FLOWS = 3
"""How many unfinished sign-ins a browser keeps."""

_NEW_SECRET = "relayauth_browser_secret"


class Cookies:
    """Names, sets and clears the cookies of the pages.

    Each sign-in has a cookie of its own, so that two tabs do not undo each other.
    """

    def __init__(self, origin: str) -> None:
        self._secure = origin.startswith("https:")
        # With this prefix a neighbouring subdomain cannot plant one.
        prefix = "__Host-relayauth-" if self._secure else "relayauth-"
        self.visit = f"{prefix}visit"
        self._browser = f"{prefix}browser"
        self._flow = f"{prefix}flow-"

    def browser_secret(self, request: Request) -> str:
        """Return the secret that tells this browser from others. It signs nobody in.

        No answer, sign-in or sign-out changes it, so an old tab is still known as this browser's.
        """
        if secret := request.cookies.get(self._browser):
            return secret
        return str(request.scope.setdefault(_NEW_SECRET, new_secret()))

    def keep_browser_secret(self, request: Request, response: Response) -> None:
        """Set the cookie of a browser secret that this request has made, unless it is a POST.

        Another site's POST comes without our cookies, so a POST must not replace the secret.
        """
        if _NEW_SECRET in request.scope and request.method != "POST":
            self.set(response, self._browser, request.scope[_NEW_SECRET], None)

    def flow(self, id_: str | None) -> str:
        return self._flow + (id_ if id_ and re.fullmatch("[0-9a-f]{32}", id_) else "")

    def set(self, response: Response, name: str, value: str, lasts: int | None) -> None:
        """Set a cookie for `lasts` seconds, or with None until the browser is closed."""
        response.set_cookie(name, value, lasts, secure=self._secure, httponly=True, samesite="lax")

    def clear(self, response: Response, name: str) -> None:
        self.set(response, name, "", 0)

    def clear_old_flows(self, request: Request, response: Response) -> None:
        """Clear the oldest flows' cookies, to leave room for one more.

        Abandoned ones would pile up until a proxy refuses the header. A browser sends the oldest
        first.
        """
        ids = [name.removeprefix(self._flow) for name in request.cookies if self._flow in name]
        for id_ in ids[: 1 - MOST_FLOWS]:
            self.clear(response, self.flow(id_))
