"""The parts of the consent server, put together."""

from relayauth.config.settings import Settings
from relayauth.consent.clients import Clients
from relayauth.consent.grants import Grants
from relayauth.consent.signing import SigningKeys
from relayauth.consent.tokens import AccessTokens
from relayauth.consent.vault import Vault
from relayauth.errors import RelayAuthError
from relayauth.guard.runtime import Runtime


class Authority:
    """Holds no state of its own: all is in the store, so any replica can take any step."""

    def __init__(self, runtime: Runtime) -> None:
        options = runtime.settings.consent
        if options is None:
            raise RelayAuthError("the configuration has no consent section")
        self.runtime = runtime
        self.clock = runtime.clock
        self.options = options
        self.issuer = runtime.settings.origin
        self.vault = Vault(runtime.store, options.encryption_key, runtime.clock)
        self.keys = SigningKeys(runtime.store, self.vault, options, runtime.clock)
        self.clients = Clients(runtime)
        self.grants = Grants(runtime, self.vault)
        self.tokens = AccessTokens(runtime, options, self.keys, self.grants)

    @property
    def settings(self) -> Settings:
        return self.runtime.serving().settings
