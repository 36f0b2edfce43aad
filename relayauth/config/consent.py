"""Settings for the consent server."""

import re
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from typing import Annotated
from urllib.parse import unquote, urlsplit

from pydantic import AfterValidator, Field, SecretStr

from relayauth.config.document import Key
from relayauth.config.fields import Duration, Many, Scope, Section, Text, safe_url
from relayauth.config.tenant import Client, Tenant
from relayauth.errors import did_you_mean

REGISTERED = "registered-"
"""How the id of a dynamically registered client begins."""

_RUN_BY_THE_BROWSER = ("javascript", "data", "vbscript", "file", "blob", "about")
_HOST = r"[a-z0-9-]+(?:\.[a-z0-9-]+)*(?::[0-9]{1,5})?"
_DOCUMENT = re.compile(rf"https://({_HOST})(/[\w.~%!$&'()*+,;=:@/-]+)(?:\?[\w.~%&=+:/-]*)?", re.A)
_SEGMENT = re.compile(r"[\w~-][\w.~-]{0,199}", re.A)
_OUR_PARAMETERS = (
    "client_id",
    "code_challenge",
    "code_challenge_method",
    "nonce",
    "redirect_uri",
    "response_mode",
    "response_type",
    "state",
)


def redirect_uri(uri: str) -> str:
    """The URI unchanged, if a code may be sent to it."""
    scheme = urlsplit(uri).scheme
    if scheme in ("http", "https"):
        return safe_url(uri)
    if not scheme or scheme in _RUN_BY_THE_BROWSER or re.search(r'[^\x21-\x7e]|["\\#]', uri):
        raise ValueError(
            f"{uri!r} cannot be a redirect URI; use https, http on loopback, or an app's own "
            "scheme, with no fragment"
        )
    return uri


def is_pattern(uri: str) -> bool:
    """Whether a redirect URI ends in a `*` that stands for one path segment."""
    return re.fullmatch(r"https://[^/?*]+(/[^?]*)?/\*", uri) is not None


def document_host(client_id: str) -> str | None:
    """The host of a client id that is the URL of a metadata document, or else None.

    The URL must be plain enough that all parsers read it alike.
    """
    if (match := _DOCUMENT.fullmatch(client_id)) is None:
        return None
    segments = re.split(r"[/\\;]", unquote(match[2]))
    return None if {".", ".."}.intersection(segments) else match[1]


def _host(text: str) -> str:
    if not re.fullmatch(_HOST, text.lower()):
        raise ValueError(f'"{text}" is not a host, such as agent.example or agent.example:8443')
    return text.lower()


def _long_enough(key: SecretStr) -> SecretStr:
    if len(key) < 32:
        raise ValueError("needs at least 32 characters; make one with: openssl rand -hex 32")
    return key


def _parameters(given: dict[str, str]) -> dict[str, str]:
    if taken := sorted(given.keys() & _OUR_PARAMETERS):
        raise ValueError(f"{taken[0]} is set by relayauth, and cannot be given here")
    if "openid" not in given.get("scope", "openid").split():
        raise ValueError("scope must include openid")
    return given


def _bounds(templates: tuple[str, ...]) -> tuple[str, ...]:
    """Check the bounds of registered clients by the same rules as a configured client's."""
    for template in templates:
        try:
            Client(denied_resources=(template,))
        except ValueError:
            raise ValueError(
                f'"{template}" has *, .., or a placeholder other than {{subject}} and {{tenant}}'
            ) from None
    return templates


EncryptionKeys = Many[Annotated[SecretStr, AfterValidator(_long_enough)]]
SignInParameters = dict[str, Annotated[dict[str, Text], AfterValidator(_parameters)]]


class Registration(Section):
    """Clients that no tenant lists: those that register (RFC 7591) or have a metadata document."""

    max_scopes: Many[Scope] = Field(
        description="The only scopes that such a client is offered or issued."
    )
    allowed_resources: Annotated[Many[Text], AfterValidator(_bounds)] | None = Field(
        default=None,
        description="Each argument under `bind` must be inside one of these, as for a tenant's "
        "client.",
    )
    denied_resources: Annotated[Many[Text], AfterValidator(_bounds)] = Field(
        default=(), description="Each argument under `bind` must be outside all of these."
    )
    redirect_uris: Many[Annotated[Text, AfterValidator(redirect_uri)]] = Field(
        default=(),
        description="The redirect URIs that such a client may use, beside any address on "
        "loopback. A final `/*` on an https URI stands for one more path segment.",
    )
    document_hosts: Many[Annotated[Text, AfterValidator(_host)]] = Field(
        default=(), description="The hosts from which client ID metadata documents are fetched."
    )
    tenants: Many[Text] | None = Field(
        default=None,
        description="The tenants whose people may use such clients. Without it, all may, whatever "
        "their `clients`.",
    )

    def covers(self, client_id: str) -> bool:
        if client_id.startswith(REGISTERED):
            return True
        return bool(self.document_hosts) and document_host(client_id) in self.document_hosts

    def lists(self, uri: str) -> bool:
        parent, _, last = uri.rpartition("/")
        pattern = f"{parent}/*"
        if is_pattern(pattern) and pattern in self.redirect_uris and _SEGMENT.fullmatch(last):
            return True
        return uri in self.redirect_uris and not is_pattern(uri)

    @cached_property
    def ceiling(self) -> Client:
        return Client(
            max_scopes=self.max_scopes,
            allowed_resources=self.allowed_resources,
            denied_resources=self.denied_resources,
        )


class Consent(Section):
    """The authorization server, at the origin of `resource`, under `/oauth/`."""

    access_token_ttl: Duration = Field(
        default=900, ge=10, le=86400, description="How long an access token lasts."
    )
    refresh_token_ttl: Duration = Field(
        default=86400,
        description="How long a grant can be refreshed, counted from the sign-in. With 0, no "
        "refresh token is issued.",
    )
    refresh_grace: Duration = Field(
        default=30,
        le=300,
        description="How long a used refresh token still gives its successor. With 0, each works "
        "only once.",
    )
    key_rotation: Duration = Field(
        default=30 * 86400, ge=3600, description="How long one key signs before the next is made."
    )
    encryption_key: EncryptionKeys = Field(
        default=(),
        description="Encrypts signing keys and grants in `state`. The first key writes, and all "
        "of them read. Without it, a key is made and kept in `state` itself.",
    )
    sign_in: SignInParameters = Field(
        default={},
        description="By tenant, parameters for its provider's sign-in, such as `scope` (default: "
        "`openid profile offline_access`, less what it does not list), `prompt` or `audience`.",
    )
    registration: Registration | None = Field(
        default=None, description="Lets clients register themselves."
    )

    def registered(self, tenant: str, client: str | None) -> Client | None:
        """The ceiling of a client that no tenant lists, if the given tenant takes such clients."""
        terms = self.registration
        if terms is None or not terms.covers(client or ""):
            return None
        return terms.ceiling if terms.tenants is None or tenant in terms.tenants else None

    def faults(
        self, tenants: Mapping[str, Tenant], left_out: frozenset[str], origin: str
    ) -> Iterator[tuple[Key, str]]:
        """What does not fit between this section and the tenants."""
        named: list[tuple[Key, str]] = [(("sign_in", name), name) for name in self.sign_in]
        if self.registration:
            named += [(("registration", "tenants"), n) for n in self.registration.tenants or ()]
        for key, name in named:
            if name not in tenants and name not in left_out:
                yield ("consent", *key), f'there is no tenant "{name}"{did_you_mean(name, tenants)}'
        for name, tenant in tenants.items():
            if origin in tenant.issuer:
                yield ("tenants", name, "issuer"), f"{origin} is the consent server's own issuer"
            for id_, client in (tenant.clients or {}).items():
                for text in _client_faults(id_, client, tenant):
                    yield ("tenants", name, "clients", id_), text

    def cautions(self, tenants: Mapping[str, Tenant]) -> Iterator[tuple[Key, str]]:
        """Warn of each `*` in a redirect URI that is compared as it stands.

        No real callback matches such a URI.
        """
        own = self.registration.redirect_uris if self.registration else ()
        listed: dict[Key, Iterable[str]] = {
            ("consent", "registration"): [u for u in own if not is_pattern(u) or u.count("*") > 1]
        }
        for name, tenant in tenants.items():
            for id_, client in (tenant.clients or {}).items():
                listed["tenants", name, "clients", id_] = client.redirect_uris
        rule = "only a final /* of an https URI under consent.registration stands for a segment"
        for key, uris in listed.items():
            for uri in (listed_uri for listed_uri in uris if "*" in listed_uri):
                yield (*key, "redirect_uris"), f"the * in {uri} matches only itself; {rule}"


def _client_faults(id_: str, client: Client, tenant: Tenant) -> Iterator[str]:
    if id_.startswith(REGISTERED):
        yield f'ids that begin with "{REGISTERED}" are kept for dynamic registration'
    if client.secret is not None and not client.secret:
        yield "secret is empty; leave it out for a public client"
    if client.redirect_uris and not tenant.client_id:
        yield "redirect_uris needs the tenant's client_id, with which people are signed in"
    elif client.redirect_uris and not tenant.can_sign_in:
        yield f"redirect_uris needs OpenID Connect, which {tenant.provider} lacks; use exchange"
    for uri in client.redirect_uris:
        try:
            redirect_uri(uri)
        except ValueError as error:
            yield f"redirect_uris: {error}"
