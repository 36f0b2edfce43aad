"""A stand-in identity provider on loopback, for your tests and for the demo.

With relayauth installed, pytest has a running one as the fixture `identity_provider`.
"""

from relayauth.testing._provider import IdentityProvider

__all__ = ["IdentityProvider"]
