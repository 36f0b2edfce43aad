"""`relayauth snapshot`."""

from relayauth.cli.common import DEFAULT_CONFIG, Config, Json, print_json, read_token
from relayauth.errors import printable


def snapshot(
    config: Config = DEFAULT_CONFIG,
    /,
    *,
    check: bool = False,
    tenant: str | None = None,
    json: Json = False,
) -> int:
    """Write what each upstream offers to upstreams/NAME.json, for the offline commands.

    If an upstream's credentials depend on the caller, give a token on standard input.

    Args:
        check: Write nothing, and exit with 1 if a snapshot is out of date.
        tenant: Whose token it is, if it is opaque and several tenants take those.
    """
    import asyncio

    from relayauth.config.load import load_settings
    from relayauth.gateway.snapshot import needs_a_token, take

    settings = load_settings(config)
    token = read_token() if needs_a_token(settings) else None
    outcomes = asyncio.run(take(settings, token, tenant, write=not check))
    if json:
        print_json([outcome.as_json() for outcome in outcomes])
    for outcome in () if json else outcomes:
        state = ("out of date" if check else "written") if outcome.differs else "up to date"
        print(printable(outcome.error or f"{outcome.file}: {state}"))
        for line in (*outcome.changes.lines(), *(f"  ! {note}" for note in outcome.left_out)):
            print(printable(line))
    return int(any(outcome.error or (check and outcome.differs) for outcome in outcomes))
