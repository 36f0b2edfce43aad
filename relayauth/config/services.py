"""Settings for the services that we call: MCP upstreams, a GraphQL API, and sources."""

import os
import re
import shlex
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, Field, SecretStr, model_validator

from relayauth.config.fields import Duration, Location, Many, Scope, Section, Text, Url

Grant = Literal["client_credentials", "token_exchange", "on_behalf_of"]

_OUR_HEADERS = re.compile(r"accept|content-(type|length)|transfer-encoding|mcp-.*", re.IGNORECASE)


def _header_name(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9!#$%&'*+.^_`|~-]+", name):
        raise ValueError(f"{name!r} is not a header's name")
    if _OUR_HEADERS.fullmatch(name):
        raise ValueError(f"the {name} header is set by the gateway")
    return name


def _header_value(value: SecretStr) -> SecretStr:
    text = value.get_secret_value().strip()  # a secret read from a file ends in a line break
    if not re.fullmatch(r"[\x20-\x7e]*", text):
        raise ValueError("a header's value must be one line of ASCII")
    return SecretStr(text)


def _existing(path: Path) -> Path:
    if not os.path.exists(path):
        raise ValueError(f'there is no "{path}"')
    return path


def _words(command: Any) -> Any:
    return shlex.split(command) if isinstance(command, str) else command


def _row_url(url: str) -> str:
    if unknown := set(re.findall(r"\{[^}]*\}?", url)) - {"{id}", "{tenant}"}:
        raise ValueError(f"{min(unknown)} is unknown; only {{id}} and {{tenant}} are filled in")
    if "{" in urlsplit(url).netloc:
        raise ValueError("{id} and {tenant} may stand in the path or the query, not in the host")
    if "{id}" not in url:
        raise ValueError("the URL needs {id}, as in https://example.com/rows/{id}")
    return url


def _is_a_python_name(text: str) -> bool:
    module, _, name = text.rpartition(":")
    return bool(module) and name.isidentifier()


def _model_name(text: str) -> str:
    if not _is_a_python_name(text):
        raise ValueError(f'"{text}" does not name a class or a Table; write it as models.py:Post')
    return text


def _function_name(text: str) -> str:
    if not _is_a_python_name(text):
        raise ValueError(f'"{text}" does not name a function; write it as tickets.py:by_id')
    return text


Existing = Annotated[Location, AfterValidator(_existing)]


class Credentials(Section):
    """How relayauth gets the bearer token that it sends to an upstream, an API or a source."""

    grant: Grant = Field(
        description="`token_exchange` (RFC 8693) and `on_behalf_of` (Entra) trade the caller's "
        "token at their own tenant's provider. `client_credentials` acts as relayauth itself."
    )
    audience: Text | None = Field(
        default=None, description="The `audience` parameter of the token request."
    )
    resource: Text | None = Field(
        default=None, description="The `resource` parameter of the token request (RFC 8707)."
    )
    scopes: Many[Scope] = Field(
        default=(), description="The scopes that the token request asks for."
    )
    token_endpoint: Url | None = Field(
        default=None,
        description="Where `client_credentials` gets its token. Without it, the provider and "
        "client of the caller's tenant are used.",
    )
    client_id: Text | None = Field(
        default=None, description="The id of relayauth's client at `token_endpoint`."
    )
    client_secret: SecretStr | None = Field(default=None, description="The secret of that client.")

    @property
    def is_delegated(self) -> bool:
        return self.grant != "client_credentials"

    @property
    def needs_a_caller(self) -> bool:
        """Whether getting a token needs a caller's own token, or their tenant's provider."""
        return self.token_endpoint is None

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        own = [self.token_endpoint, self.client_id, self.client_secret]
        if self.is_delegated and any(own):
            raise ValueError(
                f"{self.grant} sends the caller's token to their own provider only; put "
                "token_endpoint, client_id and client_secret under the tenant"
            )
        if any(own) and not all(own):
            raise ValueError("token_endpoint, client_id and client_secret go together")
        if self.grant == "on_behalf_of" and (self.audience or self.resource or not self.scopes):
            raise ValueError("on_behalf_of names its API by scopes alone, as in api://ID/.default")
        return self


class Service(Section):
    """What MCP upstreams, a GraphQL API and a source have in common."""

    headers: dict[
        Annotated[str, AfterValidator(_header_name)],
        Annotated[SecretStr, AfterValidator(_header_value)],
    ] = Field(
        default={},
        description="Headers that are sent with every request. None of the caller's headers are "
        "sent.",
    )
    credentials: Credentials | None = Field(
        default=None, description="How a token is got for the `Authorization` header."
    )
    timeout: Duration = Field(
        default=30, gt=0, description="The longest that one call may take, connecting included."
    )
    ca_file: Existing | None = Field(
        default=None, description="A PEM file with the certificates of a private CA to trust."
    )

    @model_validator(mode="after")
    def _one_authorization(self) -> Self:
        if self.credentials and "authorization" in map(str.lower, self.headers):
            raise ValueError("give credentials or an Authorization header, not both")
        return self


class Upstream(Service):
    """An MCP server behind the gateway."""

    url: Url | None = Field(default=None, description="The upstream's Streamable HTTP endpoint.")
    command: Annotated[
        tuple[str, ...], BeforeValidator(_words, json_schema_input_type=str | list[str])
    ] = Field(
        default=(),
        description="In place of `url`: a program and its arguments, spoken to over stdio. It "
        "runs in this file's folder, with no shell.",
    )
    env: dict[str, SecretStr] = Field(
        default={},
        description="Environment variables for `command`, which inherits little more than PATH "
        "and HOME.",
    )
    prefix: bool = Field(
        default=True, description="Whether the upstream's tools get `NAME_` before their names."
    )
    pin: bool = Field(
        default=False,
        description="Whether to serve only the tools whose description and schemas are as the "
        "snapshot has them.",
    )

    @model_validator(mode="after")
    def _one_transport(self) -> Self:
        if bool(self.url) == bool(self.command):
            raise ValueError("give either url or command")
        if self.url and self.env:
            raise ValueError("env is for a command; for a url, use headers")
        if self.command and (self.headers or self.credentials or self.ca_file):
            raise ValueError("headers, credentials and ca_file are for a url; a command takes env")
        return self


class GraphQL(Service):
    """A GraphQL API whose operations become tools."""

    url: Url = Field(description="The URL that operations are posted to.")
    schema_file: Existing = Field(
        alias="schema",
        description="The API's schema with its `@requiresScopes`, as a file or a folder.",
    )
    operations: Existing | None = Field(
        default=None,
        description="A `.graphql` file, or a folder of them. Each named operation is a tool, its "
        "name in snake_case.",
    )
    arbitrary_operations: bool = Field(
        default=False,
        description="Offers the tool `execute_graphql`, which runs a caller's own query.",
    )
    expose_schema: bool = Field(default=False, description="Offers the tool `get_schema`.")
    mutations: bool = Field(
        default=True,
        description="With `false`, no mutation becomes a tool, and `execute_graphql` runs none.",
    )

    @model_validator(mode="after")
    def _offers_something(self) -> Self:
        if not (self.operations or self.arbitrary_operations or self.expose_schema):
            raise ValueError("there is no tool to offer; give operations")
        return self


_SOURCE_KEYS = {
    "file": (),
    "function": (),
    "sql": ("table", "model", "columns"),
    "url": ("at", "headers", "credentials", "ca_file"),
}


class Source(Service):
    """Where rows are found by their id: give one of `file`, `function`, `sql` and `url`."""

    file: Existing | None = Field(
        default=None,
        description="A JSON, YAML or CSV file of rows. It is reloaded when it changes.",
    )
    function: Annotated[str, AfterValidator(_function_name)] | None = Field(
        default=None,
        description="A Python function, as `tickets.py:by_id`. It takes a list of ids and the "
        "tenant's name, and returns the rows that exist.",
    )
    sql: SecretStr | None = Field(default=None, description="A SQLAlchemy database URL.")
    table: Text | None = Field(
        default=None, description="With `sql`: the table or view that holds the rows."
    )
    model: Annotated[str, AfterValidator(_model_name)] | None = Field(
        default=None,
        description="For `sql`, in place of `table`: a SQLAlchemy class or Table, as "
        "`models.py:Post`. Columns are then read as the application reads them.",
    )
    columns: dict[str, Text] = Field(
        default={}, description="For `sql`: the column of each field that has another name."
    )
    url: Annotated[Url, AfterValidator(_row_url)] | None = Field(
        default=None,
        description="A URL that gives one row to a GET. It holds `{id}`, and may hold `{tenant}`.",
    )
    at: str = Field(default="", description="For `url`: a dotted path to the row in the reply.")
    cache_ttl: Duration = Field(
        default=0, description="How long a row that was found is remembered."
    )
    timeout: Duration = Field(
        default=5,
        gt=0,
        description="The longest that one decision waits for this source, over all of its "
        "requests.",
    )

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        kinds = [kind for kind in _SOURCE_KEYS if getattr(self, kind) is not None]
        if len(kinds) != 1:
            raise ValueError("give one of file, function, sql and url")
        for kind, keys in _SOURCE_KEYS.items():
            if kind not in kinds and (stray := self.model_fields_set.intersection(keys)):
                raise ValueError(f"{min(stray)} is for a source with {kind}")
        if self.sql is not None and (self.table is None) == (self.model is None):
            raise ValueError("sql needs table, or model in its place")
        return self

    @property
    def knows_the_tenant(self) -> bool:
        """Whether the source is told, in some way, which tenant asks."""
        is_signed = self.credentials is not None and self.credentials.needs_a_caller
        return bool(self.function or "{tenant}" in (self.url or "") or is_signed)
