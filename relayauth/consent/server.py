"""The parts of the consent server, put together."""

from relayauth.config.settings import Settings
from relayauth.consent.oauth.clients import Clients
from relayauth.consent.oauth.tokens import AccessTokens
from relayauth.consent.storage.encrypted import EncryptedStore
from relayauth.consent.storage.grants import Grants
from relayauth.consent.storage.signing import SigningKeys
from relayauth.errors import RelayAuthError
from relayauth.guard.runtime import Runtime


class AuthorizationServer:
    """The parts that the consent server's endpoints and pages share.

    It holds no state of its own. All is in the store, so any replica can take any step.
    """

    def __init__(self, runtime: Runtime) -> None:
        options = runtime.settings.consent
        if options is None:
            raise RelayAuthError("the configuration has no consent section")
        self.runtime = runtime
        self.clock = runtime.clock
        self.options = options
        self.issuer = runtime.settings.origin
        self.records = EncryptedStore(runtime.store, options.encryption_key, runtime.clock)
        self.keys = SigningKeys(runtime.store, self.records, options, runtime.clock)
        self.clients = Clients(runtime)
        self.grants = Grants(runtime, self.records)
        self.tokens = AccessTokens(runtime, options, self.keys, self.grants)

    @property
    def settings(self) -> Settings:
        return self.runtime.serving().settings
