"""The proof that a form came from our page in this browser, and whom that page was shown to."""

import hmac

from starlette.requests import Request

from relayauth.consent.browser.pages import PageError
from relayauth.consent.oauth.protocol import Parameters
from relayauth.consent.storage.encrypted import derived, digest
from relayauth.consent.storage.records import SignIn
from relayauth.store_keys import key_of


def form_token(secret: str, shown_to: SignIn | None = None) -> str:
    """Return the form's `csrf` field. `secret` stems from a cookie, which no other site reads."""
    proof = digest(f"csrf {secret}")
    if shown_to is None:
        return proof
    person = derived(secret, key_of("shown to", shown_to.tenant, shown_to.subject))
    return f"{proof}.{person}"


def check_form(request: Request, form: Parameters, origin: str, secret: str) -> None:
    """Refuse a form that is forged. One that is merely stale passes: see `was_shown_to`."""
    proof = (form.get("csrf") or "").partition(".")[0]
    from_us = request.headers.get("origin", origin) == origin
    if not from_us or not hmac.compare_digest(proof.encode(), form_token(secret).encode()):
        raise PageError(
            "Nothing was changed",
            "The form came from another site, or from a page that was opened before this browser "
            "was closed or lost its cookies. Open the page again to see how things stand.",
            403,
        )


def was_shown_to(form: Parameters, secret: str, person: SignIn) -> bool:
    """Whether the form's page was for this person, who may have signed in again since."""
    given = form.get("csrf") or ""
    return hmac.compare_digest(given.encode(), form_token(secret, person).encode())
