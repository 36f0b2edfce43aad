"""`relayauth demo`."""


def demo(*, keep: bool = False) -> int:
    """Run the firewall example on loopback, and show what four users get from it.

    Args:
        keep: Leave it running, with tokens for MCP Inspector and the consent pages to try.
    """
    import asyncio

    from relayauth.cli.tour import run_demo

    try:
        asyncio.run(run_demo(keep=keep))
    except KeyboardInterrupt:
        return 0 if keep else 130
    return 0
