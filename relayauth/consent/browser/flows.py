"""The id of a flow, which is one way from our server to the provider and on to a page.

An id says when and in which browser its flow began. A page can therefore say truly why a flow is
gone, though nothing is stored for a stranger. Those two facts choose words, and decide nothing.
"""

import re
import secrets

from relayauth.consent.browser.cookies import MOST_FLOWS
from relayauth.consent.browser.pages import PageError, in_words
from relayauth.consent.storage.encrypted import derived

FLOW_LASTS = 600

_ID = re.compile("(?P<start>(?P<began>[0-9a-f]{8})[0-9a-f]{20})(?P<mark>[0-9a-f]{4})")
_NO_ACCESS = "No agent has access through it, and your other sessions are unchanged."


def new_flow(browser_secret: str, now: float) -> str:
    start = f"{int(now):08x}{secrets.token_hex(10)}"
    return start + _mark(browser_secret, start)


def why_request_is_lost(flow: str | None, browser_secret: str) -> PageError:
    """Explain a consent page that has no record. An answer is kept as long as its session."""
    if _began(flow, browser_secret) is None:
        return _unknown_here()
    return expired("request")


def why_sign_in_is_lost(
    flow: str | None, browser_secret: str, now: float, *, has_cookie: bool
) -> PageError:
    """Explain a sign-in whose cookie is missing, or no longer opens."""
    began = _began(flow, browser_secret)
    if began is None:
        return _unknown_here()
    if has_cookie or now >= began + FLOW_LASTS:
        return expired("sign-in")
    return PageError(
        "Newer sign-ins took this one's place",
        f"A browser keeps only its {MOST_FLOWS} newest unfinished sign-ins. {_NO_ACCESS} "
        "Start again from where you began.",
    )


def expired(what: str) -> PageError:
    return PageError(
        f"This {what} has expired",
        f"A {what} stays open for up to {in_words(FLOW_LASTS)}. {_NO_ACCESS} "
        "Start again from where you began.",
    )


def _unknown_here() -> PageError:
    return PageError(
        "This browser has no record of that request",
        "It may have begun in another browser, or before this one was closed or lost its cookies. "
        "Nothing was changed just now. An agent that you allowed earlier keeps its access until "
        "its session ends or you revoke it.",
    )


def _began(flow: str | None, browser_secret: str) -> int | None:
    """Return when the flow began, or None if it did not begin in this browser."""
    parts = _ID.fullmatch(flow or "")
    if parts is None or parts["mark"] != _mark(browser_secret, parts["start"]):
        return None
    return int(parts["began"], 16)


def _mark(browser_secret: str, start: str) -> str:
    return derived(browser_secret, f"flow {start}")[:4]
