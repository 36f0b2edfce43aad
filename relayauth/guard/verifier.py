"""relayauth as a FastMCP auth provider."""

from fastmcp.server.auth import AccessToken, TokenVerifier
from starlette.middleware import Middleware
from starlette.routing import Route

from relayauth.guard.door import Door, access_token
from relayauth.guard.refusal import RefusedError
from relayauth.guard.routes import routes
from relayauth.guard.runtime import Runtime


class Verifier(TokenVerifier):
    def __init__(self, runtime: Runtime) -> None:
        super().__init__()
        self._runtime = runtime
        self.routes = routes(runtime)

    async def verify_token(self, token: str) -> AccessToken | None:
        """None for a bad token. An outage raises, since it must not be taken for one."""
        try:
            return access_token(await self._runtime.admit(token))
        except RefusedError as error:
            if error.refusal.status == 503:
                raise
            return None

    def get_middleware(self) -> list[Middleware]:
        # In place of the stock pair, which can answer neither 503 nor a challenge for one call.
        return [Middleware(Door, runtime=self._runtime)]

    def get_routes(self, mcp_path: str | None = None) -> list[Route]:
        return self.routes
