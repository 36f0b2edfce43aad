"""`relayauth demo`."""


def demo(*, keep: bool = False) -> int:
    """Run the firewall example on loopback, and show what four users get from it.

    Args:
        keep: Leave it running, and print its URL and tokens for MCP Inspector.
    """
    import asyncio

    from relayauth.demo import run_demo

    try:
        asyncio.run(run_demo(keep=keep))
    except KeyboardInterrupt:
        return 0 if keep else 130
    return 0
