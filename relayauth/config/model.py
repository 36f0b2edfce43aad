"""What policies can speak of: the principal, the entities, and what is declared of each tool."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainValidator,
    WithJsonSchema,
    field_validator,
    model_validator,
)

from relayauth.config.fields import Duration, Identifier, Many, Section, Text
from relayauth.config.id_template import IdTemplate, parse_id_template
from relayauth.config.scopes import ScopeGroups
from relayauth.config.services import Source

SCALARS = ("String", "Long", "Bool", "decimal", "ipaddr", "datetime")
BUILT_IN_ENTITIES = ("User", "Tenant", "Role", "Group", "Server")
MEMBERSHIPS = {"Group": "groups", "Role": "roles"}
"""The built-in types that may have a source, each with the part of a Caller that names them."""
RESOURCE_ARGUMENT = "resource"
"""The argument that holds the resource's id when a declared action is judged, as if the action were
a tool."""


@dataclass(frozen=True, slots=True)
class Declared:
    """An attribute's type as written: `Long`, `Application`, `Set<String>`, `String?`."""

    name: str
    many: bool = False
    optional: bool = False

    @property
    def is_entity(self) -> bool:
        return self.name not in SCALARS

    @property
    def cedar(self) -> str:
        return f"Set<{self.name}>" if self.many else self.name


def _declared(value: object) -> Declared:
    if isinstance(value, Declared):
        return value
    match = re.fullmatch(r"(?:Set<(\w+)>|(\w+))(\??)", str(value).replace(" ", ""))
    if not match:
        raise ValueError(
            f'"{value}" is not a type; write a type such as String, Set<Long> or Bool?'
        )
    name = match[1] or match[2]
    return Declared("Bool" if name == "Boolean" else name, bool(match[1]), bool(match[3]))


AttributeType = Annotated[Declared, PlainValidator(_declared), WithJsonSchema({"type": "string"})]


class Entitlement(Section):
    """Permissions on entities, which policies read as `principal.NAME.PERMISSION`."""

    entity: Identifier = Field(description="The entity type that the permissions are on.")
    permissions: Many[Text] = Field(
        min_length=1,
        description="The permissions that policies can read. Any other in a claim is ignored.",
    )


class DeclaredPrincipal(Section):
    """What a caller can have. It is the same for all tenants, whatever their claims look like."""

    roles: dict[str, Many[Text]] = Field(
        default={}, description="Each role, with the roles that it implies."
    )
    attributes: dict[str, AttributeType] = Field(
        default={},
        description="Each attribute of a user, with its type. Policies must test one with `has` "
        "before they read it.",
    )
    entitlements: dict[str, Entitlement] = Field(
        default={},
        description="Each kind of entitlement, by the name under which policies read it.",
    )

    @property
    def has_built_in_groups(self) -> bool:
        """Whether `principal.groups` is the caller's groups, and not something declared."""
        return "groups" not in self.attributes and "groups" not in self.entitlements


class Mask(Section):
    """What is shown of a guarded text that the caller may not see."""

    keep_last: int | None = Field(
        default=None, ge=1, le=64, description="Shows so many characters of the end, after `****`."
    )
    text: Text | None = Field(
        default=None, description="Shows this fixed text, in place of `keep_last`."
    )

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if (self.keep_last is None) == (self.text is None):
            raise ValueError("give either keep_last or text")
        return self


class EntityType(Section):
    """A type of thing that an argument names or a row describes."""

    id: Text = Field(default="id", description="The field that holds a row's id.")
    attributes: dict[str, AttributeType] = Field(
        default={},
        description="The fields that policies read, each with its type, such as `String`, "
        "`Set<Long>` or `Team?`.",
    )
    parents: Many[Text] = Field(
        default=(), description="The attributes that name what a row is `in`."
    )
    guarded: Many[Text] = Field(
        default=(),
        description="Fields that are removed from a row unless a policy on `field:view` allows "
        "them.",
    )
    masks: dict[Text, Mask] = Field(
        default={}, description="Guarded fields that are masked, and not removed."
    )
    source: Source | None = Field(
        default=None,
        description="Where entities of this type are loaded from, by id. Without it, a call's "
        "resource is known by its id alone.",
    )

    @model_validator(mode="after")
    def _masked_fields_are_guarded(self) -> Self:
        """Add each masked field to `guarded`.

        A mask must not do nothing because its field was not also named in `guarded`.
        """
        vars(self)["guarded"] = tuple(dict.fromkeys((*self.guarded, *self.masks)))
        return self

    @cached_property
    def tenant_attribute(self) -> str | None:
        """The attribute that says whose row it is.

        That is the only attribute of type Tenant or, if there are several, the one named `tenant`.
        """
        names = [name for name, declared in self.attributes.items() if declared.name == "Tenant"]
        return "tenant" if "tenant" in names else next(iter(names), None)


class ResourceArgument(Section):
    """The arguments that name a call's Cedar resource."""

    entity: Identifier = Field(description="The entity type of the resource.")
    argument: Text | None = Field(
        default=None,
        description="The argument that holds its id, or a dotted path to it. A list names "
        "several, and all must be allowed.",
    )
    id: Text | None = Field(
        default=None,
        description="In place of `argument`, an id that is built from several arguments, as "
        "`{owner}/{repo}`.",
    )

    @cached_property
    def template(self) -> IdTemplate:
        return IdTemplate() if self.argument else parse_id_template(self.id or "")[0]

    @cached_property
    def arguments(self) -> list[str]:
        """The names of the arguments that make the id, one for each part of the template."""
        return [self.argument] if self.argument else parse_id_template(self.id or "")[1]

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if (self.argument is None) == (self.id is None):
            raise ValueError("give either argument or id")
        if any("{" in text or "}" in text for text in self.template.texts):
            raise ValueError('id has a stray brace; write it as "{owner}/{repo}"')
        if not all(self.template.separators):
            raise ValueError("id needs a separator between its arguments, such as /")
        return self


class Rows(Section):
    """Where a result holds rows."""

    entity: Identifier = Field(description="The entity type of the rows.")
    at: str = Field(
        default="",
        description="A dotted path to the rows in the result. Lists on the way are entered. "
        "Without it, the result itself is the row or the list of rows.",
    )
    load: bool = Field(
        default=False,
        description="Whether the rows need only their ids. The type's source then gives their "
        "attributes.",
    )

    @property
    def path(self) -> tuple[str, ...]:
        return tuple(step.removesuffix("[]") for step in self.at.split(".") if step)


class Bind(Section):
    """An argument that must stay inside the token's `resource` claim."""

    argument: Text = Field(
        description="The name of the argument. It must hold a string or a list of strings."
    )
    kind: Literal["path", "name"] = Field(
        default="path",
        description="Whether the argument is a file path, or a name such as `org/repo`.",
    )


class RateLimit(Section):
    """A limit on each caller's calls. It can also be written as `10/1m` or `10/minute`."""

    calls: int = Field(ge=1, description="How many calls each caller may make.")
    per: Duration = Field(gt=0, description="The length of time in which those calls are counted.")


def _calls_per(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    calls, slash, per = (part.strip() for part in value.partition("/"))
    if not slash:
        raise ValueError(f'"{value}" is not a rate; write calls per duration, such as 10/1m')
    return {"calls": calls, "per": per if per[:1].isdigit() else f"1{per}"}


def _entity_alone(value: Any) -> Any:
    return {"entity": value} if isinstance(value, str) else value


def _server_alone(value: Any) -> Any:
    return None if value == "Server" else value


class Component(Section):
    """What is declared of one tool, resource or prompt."""

    scopes: ScopeGroups = Field(
        default=(),
        description="The scopes that a call needs. A flat list needs all of its scopes, and a "
        "list of lists needs any one list.",
    )
    resource: Annotated[
        ResourceArgument | None,
        BeforeValidator(
            _server_alone, json_schema_input_type=ResourceArgument | Literal["Server"] | None
        ),
    ] = Field(
        default=None,
        description="Which arguments name the call's Cedar resource. Without it, the resource is "
        "the `Server`.",
    )
    entities: dict[Text, Identifier] = Field(
        default={},
        description="Further arguments that name entities, each with the type that policies see.",
    )
    arguments: dict[Text, Literal["path", "email", "url", "text"]] = Field(
        default={},
        description="The kind of text in each of these arguments, which policies then see in one "
        "spelling. `text` says that an argument is none of the others.",
    )
    rows: Many[
        Annotated[Rows, BeforeValidator(_entity_alone, json_schema_input_type=str | Rows)]
    ] = Field(
        default=(),
        description="Where the result holds rows to filter: an entity's name, or the keys of "
        "`rows`. Without it, the result is not filtered.",
    )
    bind: Many[Bind] = Field(
        default=(), description="The arguments that must stay inside what the token is bound to."
    )
    tags: Many[Text] = Field(
        default=(),
        description="Tags that policies can name as `tag:NAME`, beside those that the tool has in "
        "code.",
    )
    audit: Many[Text] = Field(
        default=(),
        description="Arguments, or dotted paths into them, to log beside those that policies read.",
    )
    confirm: bool = Field(
        default=False, description="Whether the person is asked to confirm every call."
    )
    show_errors: bool = Field(
        default=False,
        description="Lets the text of a `ToolError` reach the model, though the tool has `rows`.",
    )
    rate_limit: (
        Annotated[RateLimit, BeforeValidator(_calls_per, json_schema_input_type=str | RateLimit)]
        | None
    ) = Field(
        default=None,
        description="How many calls each caller may make in a given time, such as `10/1m`.",
    )

    @property
    def naming_arguments(self) -> list[str]:
        """The arguments that name the resource or another entity."""
        return [*(self.resource.arguments if self.resource else ()), *self.entities]

    @field_validator("scopes", "rows", "bind", mode="before")
    @classmethod
    def _not_left_blank(cls, value: Any) -> Any:
        """Refuse a key whose value was forgotten, since that must not turn its check off."""
        if value == {}:
            raise ValueError("needs a value")
        return value


def _not_the_resource(name: str) -> str:
    if name == RESOURCE_ARGUMENT:
        raise ValueError(f'"{name}" holds the id of the resource; choose another name')
    return name


class DeclaredAction(Section):
    """Something that an app asks about, and that is no tool."""

    resource: Identifier = Field(
        default="Server", description="The entity type that the action is done to."
    )
    input: dict[Annotated[Text, AfterValidator(_not_the_resource)], AttributeType] = Field(
        default={},
        description="The action's properties, each with its type. Policies read them as "
        "`context.input`.",
    )
    tags: Many[Text] = Field(default=(), description="Tags that policies can name as `tag:NAME`.")

    def as_component(self) -> Component:
        named = ResourceArgument(entity=self.resource, argument=RESOURCE_ARGUMENT)
        return Component(
            resource=None if self.resource == "Server" else named,
            entities={
                name: declared.name for name, declared in self.input.items() if declared.is_entity
            },
            tags=self.tags,
        )
