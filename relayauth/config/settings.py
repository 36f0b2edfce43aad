"""The configuration file as a whole."""

import re
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, PrivateAttr

from relayauth.config.approvals import APPROVE, Approvals
from relayauth.config.consent import Consent
from relayauth.config.document import Document, Key
from relayauth.config.fields import Identifier, Location, Many, Scope, Section, Text, Url, closure
from relayauth.config.files import ConfigFiles
from relayauth.config.history import History
from relayauth.config.model import Component, DeclaredAction, DeclaredPrincipal, EntityType
from relayauth.config.scopes import Scopes
from relayauth.config.services import GraphQL, Source, Upstream
from relayauth.config.state import state_location
from relayauth.config.tenant import Client, Tenant
from relayauth.errors import Finding

Kind = Literal["tool", "resource", "prompt", "action"]

_UNDECLARED = Component()
_STAR = re.compile(r"\*(?![^{]*\})")  # not the one in a template's {path*}


def is_pattern(key: str) -> bool:
    return _STAR.search(key) is not None


def matches_pattern(pattern: str, name: str) -> bool:
    return _matches(_STAR.split(pattern), name) if is_pattern(pattern) else pattern == name


def _matches(pieces: list[str], name: str) -> bool:
    """Whether the name is these pieces, with any text between them."""
    first, *middle, last = pieces
    end, at = len(name) - len(last), len(first)
    for piece in middle:
        if (at := name.find(piece, at, end)) < 0:
            return False
        at += len(piece)
    return at <= end and name.startswith(first) and name.endswith(last)


def _no_query(url: str) -> str:
    if "?" in url:
        raise ValueError("the server's URL cannot have a query")
    return url


def origin_of(url: str) -> str:
    """A URL's origin, as a browser writes it in the Origin header."""
    parts = urlsplit(url.lower())
    default_port = ":443" if parts.scheme == "https" else ":80"
    return f"{parts.scheme}://{parts.netloc.removesuffix(default_port)}"


class Decisions(Section):
    """Who may ask over AuthZEN, and what its types are called."""

    scope: Scope = Field(
        description="The scope that the asking service's own token must have. It needs no other."
    )
    types: dict[Text, Identifier] = Field(
        default={},
        description="The entity type for each AuthZEN type. Any other AuthZEN type matches the "
        "entity of the same name, without regard to case.",
    )


class Settings(Section):
    """The top level of `relayauth.yaml`."""

    resource: Annotated[Url, AfterValidator(_no_query)] = Field(
        description="This server's public URL, and the audience that tokens must name. Its path "
        "is the MCP path."
    )
    server: Text | None = Field(
        default=None,
        description="The FastMCP server that the commands load, as `file.py:name` or "
        "`package.module:name`.",
    )
    policies: Location = Field(
        default=Path("cedar"),
        description="The folder of the policies. Every `*.cedar` file below it is served, and "
        "those in `tenants/NAME/` apply to that tenant only.",
    )
    shadow: Location | None = Field(
        default=None,
        description="A folder of policies that are tried on live traffic and decide nothing.",
    )
    state: Annotated[Text, AfterValidator(state_location)] = Field(
        default=".relayauth/state.db",
        description="Where revocations, history and approvals are stored: a SQLite file, or a "
        "`redis://`, `redis+sentinel://` or `redis+cluster://` URL.",
    )
    audit: Location | None = Field(
        default=None,
        description="The file of the audit log. Without it, the log goes to standard error.",
    )
    allowed_origins: Many[Annotated[Text, AfterValidator(origin_of)]] = Field(
        default=(), description="Browser origins that are let in, beside that of `resource`."
    )
    row_filter: Literal["compiled", "cedar"] = Field(
        default="compiled",
        description="What evaluates the policies for rows and for AuthZEN. `cedar` gives the same "
        "answers as `compiled`, more slowly.",
    )
    tenants: dict[str, Tenant] = Field(
        description="Each tenant by its name, or the path of a folder with a `NAME.yaml` for each."
    )
    principal: DeclaredPrincipal = Field(
        default=DeclaredPrincipal(),
        description="The roles, attributes and entitlements that a caller can have.",
    )
    entities: dict[Identifier, EntityType] = Field(
        default={},
        description="The types of things that policies speak of, each by its name in Cedar.",
    )
    scopes: Scopes = Field(
        default=Scopes(),
        description="The OAuth scopes that requests need, and what each scope means.",
    )
    tools: dict[str, Component] = Field(
        default={},
        description="What is declared of each tool, by its name or by a pattern with `*`. All "
        "entries that match apply.",
    )
    resources: dict[str, Component] = Field(
        default={}, description="The same for MCP resources and resource templates, by name or URI."
    )
    prompts: dict[str, Component] = Field(default={}, description="The same for MCP prompts.")
    actions: dict[str, DeclaredAction] = Field(
        default={},
        description="Actions that are not tools, which an app can ask about over AuthZEN, each by "
        "its name.",
    )
    history: dict[Identifier, History] = Field(
        default={},
        description="The counts, sums and sets that policies can read of earlier calls and rows, "
        "each by its name.",
    )
    approvals: Approvals | None = Field(
        default=None, description="Lets a call wait for a person's yes, on any client."
    )
    decisions: Decisions | None = Field(default=None, description="Turns the AuthZEN routes on.")
    upstreams: dict[str, Upstream] = Field(
        default={}, description="MCP servers to protect, each by the prefix of its tools."
    )
    graphql: GraphQL | None = Field(default=None, description="A GraphQL API to offer as tools.")
    consent: Consent | None = Field(default=None, description="Turns the consent server on.")

    _files: ConfigFiles = PrivateAttr(
        default_factory=lambda: ConfigFiles(Path("relayauth.yaml"), Document("relayauth.yaml"))
    )

    def model_post_init(self, context: Any) -> None:
        if context and "files" in context:
            self._files = context["files"]

    @property
    def files(self) -> ConfigFiles:
        return self._files

    @property
    def path(self) -> Path:
        return self._files.path

    @property
    def tenant_folder(self) -> Path | None:
        return self._files.tenant_folder

    @cached_property
    def left_out(self) -> frozenset[str]:
        """The tenants that exist, but whose config cannot be used. Nothing is known of them."""
        return frozenset(self._files.tenants.keys() - self.tenants.keys())

    def one_left_out_may_set(self, *keys: str) -> bool:
        return any(self._files.may_set(name, *keys) for name in self.left_out)

    @property
    def tenant_names(self) -> set[str]:
        return {*self.tenants, *self.left_out}

    @property
    def variables(self) -> dict[Key, str]:
        """The values that read the environment, as they were written."""
        return self._files.main.variables | {
            ("tenants", name, *key): text
            for name, document in self._files.tenants.items()
            for key, text in document.variables.items()
        }

    @property
    def lists_with_variables(self) -> dict[Key, str]:
        """The lists that have such a value in them, as they were written."""
        return self._files.main.lists_with_variables | {
            ("tenants", name, *key): text
            for name, document in self._files.tenants.items()
            for key, text in document.lists_with_variables.items()
        }

    @cached_property
    def origin(self) -> str:
        return origin_of(self.resource)

    @cached_property
    def mcp_path(self) -> str:
        return urlsplit(self.resource).path or "/"

    @property
    def for_pages(self) -> Consent | Approvals | None:
        """The section with the `encryption_key` and the `sign_in` that all of our pages share."""
        return self.consent or self.approvals

    @property
    def takes_assertions(self) -> bool:
        """Whether any client may redeem ID-JAG grants."""
        listed = (tenant.clients or {} for tenant in self.tenants.values())
        return any(client.redeems_assertions for clients in listed for client in clients.values())

    def client(self, tenant: str, name: str | None) -> Client | None:
        """The ceiling of a configured client, or of one that registered with the consent server."""
        configured = self.tenants[tenant].client(name)
        return configured or (self.consent.registered(tenant, name) if self.consent else None)

    def but_with(self, **changes: Any) -> Self:
        """A copy that remembers nothing which was worked out from the old values."""
        other = self.model_copy(update=changes)
        for name in vars(other).keys() - type(self).model_fields.keys():
            del vars(other)[name]
        return other

    def declared(self, kind: Kind) -> dict[str, Component]:
        if kind == "action":
            return self._as_components
        return {"tool": self.tools, "resource": self.resources, "prompt": self.prompts}[kind]

    @property
    def components(self) -> list[Component]:
        return [component for kind in get_args(Kind) for component in self.declared(kind).values()]

    @cached_property
    def _as_components(self) -> dict[str, Component]:
        return {name: action.as_component() for name, action in self.actions.items()}

    def component(self, kind: Kind, name: str) -> Component:
        return self.declared(kind).get(name, _UNDECLARED)

    def patterns_for(self, kind: Kind, *names: str) -> list[str]:
        """The keys with a `*` that match one of the names."""
        patterns = self._patterns[kind]
        return [key for key in patterns if any(_matches(patterns[key], name) for name in names)]

    @cached_property
    def _patterns(self) -> dict[Kind, dict[str, list[str]]]:
        return {
            kind: {key: _STAR.split(key) for key in self.declared(kind) if is_pattern(key)}
            for kind in get_args(Kind)
        }

    @cached_property
    def sources(self) -> dict[Key, Source]:
        """Every source of rows, by its place in the config, such as `("entities", "Ticket")`."""
        owners: dict[Key, EntityType | Tenant] = {}
        owners |= {("entities", name): entity for name, entity in self.entities.items()}
        owners |= {("tenants", name): tenant for name, tenant in self.tenants.items()}
        return {key: owner.source for key, owner in owners.items() if owner.source}

    @cached_property
    def loadable(self) -> frozenset[str]:
        """The entity types that have a source, and those that are `described`."""
        return self.described.union(name for name, entity in self.entities.items() if entity.source)

    @cached_property
    def described(self) -> frozenset[str]:
        """The types that have no source, and get their attributes from whoever asks over AuthZEN.

        A type that a call can name is not among them, since a call has no properties to give.
        """
        types = {action.resource for action in self.actions.values()}
        for component in (*self.tools.values(), *self.resources.values(), *self.prompts.values()):
            types -= {
                *component.entities.values(),
                *([component.resource.entity] if component.resource else ()),
            }
        known = (
            name
            for name, entity in self.entities.items()
            if entity.attributes and not entity.source
        )
        return frozenset(types.intersection(known))

    @cached_property
    def has_hosts(self) -> bool:
        """Whether the context of a call has `hosts`."""
        kinds = (kind for entry in self.components for kind in entry.arguments.values())
        return not {"email", "url"}.isdisjoint(kinds)

    @cached_property
    def parent_types(self) -> dict[str, set[str]]:
        return {"User": {"Tenant", "Role", "Group"}} | {
            name: {
                declared.name
                for key, declared in entity.attributes.items()
                if key in entity.parents
            }
            for name, entity in self.entities.items()
        }

    @cached_property
    def ancestor_types(self) -> dict[str, frozenset[str]]:
        return {
            name: closure(parents, self.parent_types) for name, parents in self.parent_types.items()
        }

    def folder_of(self, key: Key) -> Path:
        """The folder of the file that holds the key."""
        return Path(self.finding(key, "").file).absolute().parent

    def snapshot_path(self, upstream: str) -> Path:
        return self.path.parent / "upstreams" / f"{upstream}.json"

    @property
    def has_remote_tools(self) -> bool:
        return bool(self.upstreams or self.graphql)

    def is_optional_tool(self, name: str) -> bool:
        """Whether the name is that of a built-in GraphQL tool, where a GraphQL API is configured.

        The built-in GraphQL tools may be declared, and have policies, while they are off.
        """
        return self.graphql is not None and name in ("get_schema", "execute_graphql")

    def may_appear_later(self, name: str) -> bool:
        """Whether a tool of this name could come from an upstream that has not listed it yet."""
        if self.is_optional_tool(name):
            return True
        name = name.removeprefix(APPROVE) if self.approvals else name
        bare = name.removeprefix("prompt:").removeprefix("resource:")
        is_uri = ":/" in bare  # which has no prefix to say whose it is
        return any(is_uri or bare.startswith(f"{prefix}_") for prefix in self.upstreams)

    def may_match_later(self, pattern: str) -> bool:
        start = pattern.partition("*")[0]
        return any(f"{upstream}_".startswith(start) for upstream in self.upstreams) or (
            self.may_appear_later(pattern)
        )

    def finding(self, key: Key, message: str, *, warning: bool = False) -> Finding:
        """A finding at that key, in whichever file holds it."""
        return self._files.finding(key, message, warning=warning)
