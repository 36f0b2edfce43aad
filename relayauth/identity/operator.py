"""An operator's order to revoke a token or a user, and how it is carried out."""

import logging
import time
from dataclasses import dataclass, field

from relayauth.audit.log import AuditLog
from relayauth.config.settings import Settings
from relayauth.errors import RelayAuthError, TokenRejectedError, UnavailableError, did_you_mean
from relayauth.identity.assertions import is_assertion
from relayauth.identity.checks import moment
from relayauth.identity.claim_shapes import name_of
from relayauth.identity.revocation import Revocations, retention
from relayauth.identity.token import fingerprint, parse
from relayauth.state import open_store

logger = logging.getLogger("relayauth")


@dataclass(frozen=True)
class Order:
    """What an operator asks to revoke: a token itself, a token's id, or a subject's tokens."""

    token: str | None = field(repr=False)
    tenant: str | None
    jti: str | None
    subject: str | None
    client: str | None


async def carry_out(settings: Settings, order: Order) -> dict[str, str]:
    """Store the revocations that the order asks for, audit them, and return what was revoked."""
    store = open_store(settings.state)
    revocations = Revocations(store, time.time)
    try:
        if order.token:
            done = await _revoke_token(settings, revocations, order.token)
        else:
            tenant = tenant_meant(settings, order.tenant, order.subject)
            lasts = retention(settings.tenants[tenant])
            if order.jti:
                await revocations.jti(tenant, order.jti, lasts)
            # Reports write a user as tenant/subject, and that is what gets pasted.
            for subject in {order.subject, (order.subject or "").removeprefix(f"{tenant}/")}:
                if subject:
                    await revocations.subject(tenant, subject, lasts, order.client)
            named = {"token_id": order.jti, "subject": order.subject, "client": order.client}
            done = {"tenant": tenant} | {key: value for key, value in named.items() if value}
    except UnavailableError as error:
        raise UnavailableError(f"the revocation may not be stored; try again: {error}") from None
    finally:
        await store.close()
    audit = AuditLog(settings.audit)
    try:
        audit.record("revocation", outcome="revoked", source="command", **done)
    except UnavailableError as error:
        logger.warning("the revocation holds, but is not on record: %s", error)
    audit.close()
    return done


async def _revoke_token(settings: Settings, revocations: Revocations, token: str) -> dict[str, str]:
    try:
        parsed = parse(token)
        expiry = moment(parsed.claims, "exp") if parsed else None
    except TokenRejectedError as error:
        raise RelayAuthError(f"nothing is revoked: {error}") from None
    tenants = settings.tenants.values()
    if parsed is None and all("jwt" in tenant.verify for tenant in tenants):
        raise RelayAuthError("nothing is revoked: this is not a JWT, and no tenant takes others")
    # Nothing says when an opaque token ends, so its record lasts for max_token_age.
    leeway = max(tenant.leeway for tenant in tenants)
    lasts = None if expiry is None else max(expiry - time.time(), 0) + leeway + 60
    if parsed and is_assertion(parsed):
        lasts = None  # the tokens that were issued for it outlive it
    name = fingerprint(token, parsed)
    # The record must also outlast any approval that was given with the token.
    approvals_last = settings.approvals.expires if settings.approvals else 0
    await revocations.token(name, (lasts or max(map(retention, tenants))) + approvals_last)
    claims = parsed.claims if parsed else {}
    owners = (key for key, config in settings.tenants.items() if claims.get("iss") in config.issuer)
    owner = next(owners, None)
    if settings.consent and claims.get("iss") == settings.origin:
        # One of our own: its grant ends too, or a refresh would bring the agent back.
        owner, grant = name_of(claims.get("tenant")), name_of(claims.get("sid"))
        if owner and grant and owner in settings.tenants:
            await revocations.session(owner, grant, retention(settings.tenants[owner]))
    done = {
        "tenant": owner,
        "token_id": name_of(claims.get("jti")) or f"sha256:{name[:16]}",
    }
    return {key: value for key, value in done.items() if value}


def tenant_meant(settings: Settings, tenant: str | None, subject: str | None) -> str:
    """The tenant that `--tenant` names, or else the one in a subject such as `acme/u-1`."""
    prefix, slash, _ = (subject or "").partition("/")
    is_spelt_out = bool(slash) and prefix in settings.tenants
    return tenant_named(settings, tenant or (prefix if is_spelt_out else None))


def tenant_named(settings: Settings, name: str | None) -> str:
    if name is None and len(settings.tenants) == 1:
        return next(iter(settings.tenants))
    if name is None:
        raise RelayAuthError("there are several tenants; say which with --tenant")
    if name not in settings.tenants:
        raise RelayAuthError(f'there is no tenant "{name}"{did_you_mean(name, settings.tenants)}')
    return name
