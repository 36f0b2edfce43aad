"""`relayauth revoke`."""

from relayauth.cli.common import DEFAULT_CONFIG, Config, Json, print_json, read_token
from relayauth.errors import RelayAuthError, printable


def revoke(
    config: Config = DEFAULT_CONFIG,
    /,
    *,
    tenant: str | None = None,
    jti: str | None = None,
    subject: str | None = None,
    client: str | None = None,
    json: Json = False,
) -> int:
    """Revoke the token on standard input, a token id, or all of a subject's tokens until now.

    Args:
        tenant: Needed with --jti or --subject, if there are several.
        jti: The token with this id.
        subject: Every token issued to this subject until now. It is an id, and not a name.
        client: With --subject: only the tokens of this client.
    """
    import asyncio

    from relayauth.audit.people import PersonSearch
    from relayauth.cli.unseen import command_line, warn_if_unseen
    from relayauth.config.load import load_settings, load_sound_settings
    from relayauth.identity.operator import Order, carry_out

    if "" in (tenant, jti, subject, client):
        raise RelayAuthError("an option is empty; is a shell variable unset?")
    if (jti and subject) or (client and not subject):
        raise RelayAuthError("give --jti, or --subject, or --subject and --client")
    settings = load_sound_settings(config, offline=True)
    if settings.left_out and not ((jti or subject) and tenant in settings.tenants):
        settings = load_settings(config, offline=True)  # the order may be about one of those
    order = Order(None if jti or subject else read_token(), tenant, jti, subject, client)
    done = asyncio.run(carry_out(settings, order))
    if json:
        print_json({"revoked": True, **done})
    else:
        print("Revoked:", printable(", ".join(f"{key} {value}" for key, value in done.items())))

    def command_for(meant: str) -> str:
        flags = [("--tenant", done["tenant"]), ("--subject", meant), ("--client", client)]
        return command_line("revoke", config, flags)

    if subject:
        warn_if_unseen(settings.audit, PersonSearch(subject, done["tenant"]), command_for)
    return 0
