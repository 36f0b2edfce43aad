"""A tool, resource, prompt or declared action as policies see it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from relayauth.config.approvals import APPROVE
from relayauth.config.model import Component, Rows
from relayauth.config.settings import Kind, Settings
from relayauth.core.scopes import ScopeGroups
from relayauth.policy.cedar.shapes import Record
from relayauth.policy.declaration import Declaration, added_up
from relayauth.policy.results.layout import Layout

ROW_VIEW, FIELD_VIEW = "row:view", "field:view"

_ANY_OUTPUT = Layout()


@dataclass(frozen=True, slots=True)
class Operation:
    """A tool, resource, prompt or declared action, described without FastMCP.

    Equal operations share an Action, so all that a decision rests on takes part in the comparison.
    """

    kind: Kind
    name: str
    tags: frozenset[str] = field(default=frozenset(), hash=False)
    """The tags that the operation has in code. The config may add more."""
    input: Record = field(default=Record({}), hash=False)
    scopes: ScopeGroups = field(default=(), hash=False)
    """The scopes that a call needs beside those in the config, such as a GraphQL operation's."""
    shared_name: str | None = None
    """The operation's name, if others have that name too. `name` is then its URI, or an app tool's
    hashed name."""
    output: Layout = field(default=_ANY_OUTPUT, hash=False)
    writes: bool = field(default=False, hash=False)
    """Whether the operation seems to change something. This is used only for warnings."""
    unused_name: str | None = None
    """The URI or hashed name that the operation would go by if its name were shared."""
    unsure_tags: frozenset[str] = field(default=frozenset(), hash=False)
    """Tags that count only against a caller, as they were replaced or have no known origin."""
    aliases: Mapping[str, str] = field(default_factory=dict, hash=False)
    """The inner names of arguments that a wrapper has renamed, each with its name in `input`."""
    unsent: frozenset[str] = field(default=frozenset(), hash=False)
    """The arguments in `input` that a wrapper supplies, and that a caller cannot send."""
    formats: frozenset[tuple[tuple[str, ...], str]] = field(default=frozenset(), hash=False)
    """The JSON Schema `format` of arguments, by their paths."""
    copy_of: tuple[str, ...] = field(default=(), hash=False)
    """The other tools that run the same function, if this is a tool that wraps another."""
    is_listed: bool = field(default=True, compare=False)
    """Whether the server shows the operation in its lists. An unlisted one may still be called."""
    foreign_tags: frozenset[str] = field(default=frozenset(), compare=False)
    """The tags that another server gave. They count for nothing, and are used only for warnings."""
    is_remote: bool = field(default=False, compare=False)
    """Whether another server lists the operation, and so may list it otherwise at any time."""
    is_approval: bool = False
    """Whether this stands for answering a request to approve a call, and not for the call."""

    @property
    def action(self) -> str:
        name = self.name if self.kind in ("tool", "action") else f"{self.kind}:{self.name}"
        return APPROVE + name if self.is_approval else name

    @property
    def approval(self) -> "Operation":
        """The operation of answering a request to approve a call of this one.

        It has the same resource and arguments. It has no tags, and no result.
        """
        return Operation(
            self.kind,
            self.name,
            input=self.input,
            shared_name=self.shared_name,
            unused_name=self.unused_name,
            aliases=self.aliases,
            unsent=self.unsent,
            formats=self.formats,
            is_approval=True,
        )

    @property
    def without_output(self) -> "Operation":
        """The operation with only what the decision on a call rests on."""
        return replace(self, output=_ANY_OUTPUT, writes=False)

    def with_aliases(self, arguments: Record) -> Record:
        """The arguments under every name that a policy may call them by."""
        known = {alias: name for alias, name in self.aliases.items() if name in arguments.fields}
        fields = {**arguments.fields, **{alias: arguments.fields[known[alias]] for alias in known}}
        optional = arguments.optional.union(a for a in known if known[a] in arguments.optional)
        return replace(arguments, fields=fields, optional=optional)

    @property
    def under_shared_name(self) -> "Operation | None":
        """The operation as forbids see it under its shared name; None if it has no such name.

        A permit never counts under a name that several share.
        """
        return replace(self, name=self.shared_name, shared_name=None) if self.shared_name else None

    def config_key(self, settings: Settings) -> tuple[str, str]:
        """The config's section and key for the operation: its own, else the first matching pattern.

        What is declared under a shared name holds for all that have no entry of their own.
        """
        declared = settings.declared(self.kind)
        keys = (self.name, self.shared_name, *self.patterns_in(settings))
        return f"{self.kind}s", next((key for key in keys if key and key in declared), self.name)

    def patterns_in(self, settings: Settings) -> list[str]:
        """The config's patterns that match the operation.

        A resource's URI is matched too, whether or not the resource goes by that.
        """
        other = self.shared_name or (self.unused_name if self.kind == "resource" else None)
        return settings.patterns_for(self.kind, self.name, other or self.name)

    def entries_in(self, settings: Settings) -> dict[str, Component]:
        keys = (self.config_key(settings)[1], *self.patterns_in(settings))
        return {key: settings.component(self.kind, key) for key in keys}

    def declaration(self, settings: Settings) -> Declaration:
        entries = self.entries_in(settings)
        if self.is_approval:
            entries = {key: _naming_only(entry) for key, entry in entries.items()}
        if inherited := self.inherited_rows(settings):
            own = self.config_key(settings)[1]
            entries[own] = entries[own].model_copy(update={"rows": inherited})
        if not self.patterns_in(settings):
            return Declaration(entries[self.config_key(settings)[1]])
        return added_up(entries, self.name, self.input)

    def inherited_rows(self, settings: Settings) -> tuple[Rows, ...]:
        """The `rows` that the operation takes over from the tools that it is a copy of.

        A copy of a tool returns that tool's rows, unless the config gives it `rows` itself.
        """
        if not self.copy_of:
            return ()
        if any("rows" in entry.model_fields_set for entry in self.entries_in(settings).values()):
            return ()
        keys = [*self.copy_of, *settings.patterns_for(self.kind, *self.copy_of)]
        entries = (settings.component(self.kind, key) for key in keys)
        return tuple(dict.fromkeys(rows for entry in entries for rows in entry.rows))

    def declared_in(self, settings: Settings) -> Component:
        return self.declaration(settings).component


def _naming_only(declared: Component) -> Component:
    """What the entry says of the resource, and of the arguments' types, spellings and bounds."""
    given = declared.model_fields_set & {"resource", "entities", "arguments", "bind"}
    kept = {key: getattr(declared, key) for key in given}
    return Component.model_construct(**kept)
