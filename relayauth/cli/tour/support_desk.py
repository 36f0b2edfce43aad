"""The support desk example: a budget runs out, and a confidential ticket makes an email ask."""

from typing import Any

from relayauth.cli.tour.stage import example_config, outcome_of, staged
from relayauth.testing import IdentityProvider

_EMAIL = {"to": "someone@example.com", "text": "Hello"}
_CALLS: tuple[tuple[str, dict[str, Any]], ...] = (
    ("refund", {"order": "A-1", "amount": 150}),
    ("refund", {"order": "A-2", "amount": 100}),
    ("send_email", _EMAIL),
    ("get_ticket", {"id": 2}),
    ("send_email", _EMAIL),
)


async def tour_the_support_desk(provider: IdentityProvider) -> None:
    async with staged("DESK", lambda _folder: example_config("support_desk")) as stage:
        token = provider.token("support-1", audience=stage.url, roles=["support"])
        print("\nA support desk, whose policies remember what an agent has spent and read")
        for tool, arguments in _CALLS:
            given = ", ".join(map(str, arguments.values()))
            outcome = await outcome_of(stage.url, token, tool, arguments)
            print(f"  {'support':<13}{tool}({given})\n{'':17}{outcome}")
