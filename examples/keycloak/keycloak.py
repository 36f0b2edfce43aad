"""A Keycloak on loopback that lasts for one `with` block, and App1's sign-in there."""

import base64
import hashlib
import html
import os
import re
import secrets
import shutil
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl, urlencode, urlsplit

import httpx

REALM = Path(__file__).with_name("realm.json")
CALLBACK = "http://127.0.0.1/callback"
PASSWORD = "example"
"""Of the realm's users, and of the administrator `admin`."""

_LONGEST_START = 600


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as spare:
        return int(spare.getsockname()[1])


@contextmanager
def started(command: list[str], ready_at: str, variables: Mapping[str, str]) -> Iterator[None]:
    """A process, once it answers at that URL. Its output is shown only if it never does."""
    with (
        tempfile.TemporaryFile("w+") as log,
        subprocess.Popen(command, env={**os.environ, **variables}, stdout=log, stderr=log) as child,
    ):
        try:
            deadline = time.monotonic() + _LONGEST_START
            while not _answers(ready_at):
                if child.poll() is not None or time.monotonic() > deadline:
                    log.seek(0)
                    raise SystemExit(f"{log.read()}\n{' '.join(command)} did not start")
                time.sleep(0.25)
            yield
        finally:
            child.terminate()


def _answers(url: str) -> bool:
    with suppress(httpx.TransportError):
        return httpx.get(url, trust_env=False).is_success
    return False


@contextmanager
def keycloak(archive: Path, mcp_url: str, *options: str) -> Iterator[str]:
    """Its URL. It is unpacked anew and keeps its data in memory, so nothing is left behind."""
    with tempfile.TemporaryDirectory() as folder:
        shutil.unpack_archive(archive, folder)
        (home,) = Path(folder).iterdir()
        (home / "data" / "import").mkdir(parents=True)
        shutil.copy(REALM, home / "data" / "import" / "acme-realm.json")
        url = f"http://127.0.0.1:{(port := free_port())}"
        command = [str(home / "bin" / "kc.sh"), "start-dev", "--import-realm", "--db=dev-mem"]
        command += ["--http-host=127.0.0.1", f"--http-port={port}", *options]
        variables = {
            "MCP_URL": mcp_url,  # Keycloak puts it into the realm's audience mapper
            "KC_BOOTSTRAP_ADMIN_USERNAME": "admin",
            "KC_BOOTSTRAP_ADMIN_PASSWORD": PASSWORD,
            "JAVA_OPTS_APPEND": "-XX:TieredStopAtLevel=1",  # starts sooner, and runs only briefly
        }
        with started(command, f"{url}/realms/acme", variables):
            yield url


class Browser:
    """Fills in Keycloak's own sign-in page, and keeps the session's cookies."""

    def __init__(self) -> None:
        # Keycloak marks them Secure. A browser sends those to loopback, and a cookie jar does not.
        self._cookies: dict[str, str] = {}

    def open(self, url: str, form: Mapping[str, str] | None = None) -> httpx.Response:
        cookie = "; ".join(f"{name}={value}" for name, value in self._cookies.items())
        method, headers = "POST" if form else "GET", {"Cookie": cookie}
        reply = httpx.request(method, url, data=form, headers=headers, timeout=60, trust_env=False)
        self._cookies |= {one.name: one.value or "" for one in reply.cookies.jar}
        return reply

    def authorize(self, url: str, user: str) -> str:
        """From an authorization request to the address that Keycloak sends the browser back to."""
        page = self.open(url)
        if form := re.search(r'<form id="kc-form-login"[^>]* action="([^"]+)"', page.text):
            page = self.open(html.unescape(form[1]), {"username": user, "password": PASSWORD})
        if not page.is_redirect:
            raise RuntimeError(f"Keycloak did not sign {user} in: HTTP {page.status_code}")
        return page.headers["location"]

    def sign_in(self, issuer: str, user: str, scope: str, client: str = "app1") -> dict[str, Any]:
        """The code flow with PKCE. Returns the reply of the token endpoint."""
        endpoints, verifier = f"{issuer}/protocol/openid-connect", secrets.token_urlsafe(48)
        challenge = base64.urlsafe_b64encode(hashlib.sha256(verifier.encode()).digest())
        app = {"client_id": client, "redirect_uri": CALLBACK}
        request = {
            "response_type": "code",
            "scope": scope,
            "code_challenge": challenge.decode().rstrip("="),
            "code_challenge_method": "S256",
        }
        back = self.authorize(f"{endpoints}/auth?{urlencode(app | request)}", user)
        if "code" not in (answer := dict(parse_qsl(urlsplit(back).query))):
            raise RuntimeError(f"Keycloak did not sign {user} in: {answer}")
        grant = {"grant_type": "authorization_code", "code": answer["code"]}
        reply = self.open(f"{endpoints}/token", app | grant | {"code_verifier": verifier})
        return dict(reply.raise_for_status().json())
