"""The headers that one service is sent. Nothing in them is copied from the caller's request."""

from collections.abc import Callable, Hashable

from relayauth.config.gateway import Service
from relayauth.config.tenant import Tenant
from relayauth.gateway import tokens
from relayauth.gateway.failure import UpstreamError
from relayauth.gateway.tokens import Subject
from relayauth.identity.http import HttpClients
from relayauth.identity.provider import Provider


class Keyring:
    def __init__(
        self, name: str, service: Service, clients: HttpClients, clock: Callable[[], float]
    ) -> None:
        self._wanted = wanted = service.credentials
        self._fixed = {key: value.get_secret_value() for key, value in service.headers.items()}
        self._own: Subject | None = None
        if wanted and wanted.token_endpoint:
            client = Tenant(
                issuer=(wanted.token_endpoint,),
                token_endpoint=wanted.token_endpoint,
                client_id=wanted.client_id,
                client_secret=wanted.client_secret,
                ca_file=service.ca_file,
            )
            self._own = Subject(Provider(name, client, clients, clock), "")

    @property
    def needs_a_caller(self) -> bool:
        return self._wanted is not None and self._wanted.needs_a_caller

    def holder(self, subject: Subject | None) -> Hashable:
        """Equal for two callers only if the service cannot tell them apart."""
        if not (subject and self._wanted and self.needs_a_caller):
            return None
        return subject.provider.name, subject.digest if self._wanted.is_delegated else None

    async def headers(self, subject: Subject | None) -> dict[str, str]:
        if self._wanted is None:
            return self._fixed
        if (subject := self._own or subject) is None:
            raise UpstreamError(f"The {self._wanted.grant} grant needs a caller's token")
        token = await tokens.token_for(self._wanted, subject)
        return {**self._fixed, "Authorization": f"Bearer {token}"}

    def forget(self, subject: Subject | None) -> None:
        if self._wanted and (subject := self._own or subject):
            tokens.forget(self._wanted, subject)
