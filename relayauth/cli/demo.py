"""`relayauth demo`."""


def demo(*, keep: bool = False) -> int:
    """Run two examples on loopback, and show what their users get from them.

    Args:
        keep: Leave it running, with tokens for MCP Inspector and the consent pages to try.
    """
    import asyncio

    from relayauth.cli.tour.firewall import run_demo

    try:
        asyncio.run(run_demo(keep=keep))
    except KeyboardInterrupt:
        return 0 if keep else 130
    return 0
