"""What must be read from a call's arguments, and loaded from sources, for a slice of policies."""

from collections.abc import Iterable
from functools import cached_property

from relayauth.config.model import Component
from relayauth.config.settings import Settings
from relayauth.core.expression import (
    Following,
    Has,
    In,
    Path,
    Read,
    constants,
    subject_of,
    walk,
)
from relayauth.core.policies import Policy, Slice
from relayauth.core.values import Entity
from relayauth.policy.cedar.shapes import (
    Reads,
    Record,
    Shape,
    add_read,
    argument_path,
    up_to_entities,
)
from relayauth.policy.history.reading import names_read_in
from relayauth.policy.spelling.arguments import ArgumentKinds


def inputs_of(policies: Iterable[Policy]) -> Reads | None:
    """The arguments that the policies read; None for all of them."""
    reads: Reads = {}
    for node in Slice(tuple(policies)).reads:
        if node in (Read(("context",)), Read(("context", "input"))):
            return None
        if node.path[:2] == ("context", "input") and node.path[2:]:
            add_read(reads, node.path[2:], presence_only=isinstance(node, Has))
    return reads


class Needs:
    """What one slice of policies needs of a call: which arguments, histories and entities.

    Wherever a property gives parts of the arguments, None stands for all of them.
    """

    def __init__(
        self,
        settings: Settings,
        declared: Component,
        shape: Record,
        kinds: ArgumentKinds,
        sliced: Slice,
    ) -> None:
        self.sliced = sliced
        self._loadable = settings.loadable
        self._histories = settings.history
        attributes = settings.principal.attributes.values()
        self._types_of_the_principal = {"User", "Tenant", *(type_.name for type_ in attributes)}
        self._declared = declared
        self._shape = shape
        self._kinds = kinds

    @cached_property
    def inputs(self) -> Reads | None:
        return inputs_of(self.sliced.policies)

    @cached_property
    def judged(self) -> Reads | None:
        """The arguments that a decision depends on."""
        judged = self._with_declared(self.inputs, self._shape)
        for path in self._kinds.declared:
            judged = with_path(judged, path, self._shape)
        return judged

    @cached_property
    def for_cedar(self) -> Reads | None:
        """The arguments that go into `context.input`."""
        return up_to_entities(self.inputs, self._shape)

    @cached_property
    def logged(self) -> Reads | None:
        """The arguments that go into the audit log."""
        logged = self._with_declared(self.inputs, None)
        for path, kind in self._kinds.declared.items():
            if kind in ("email", "url") and "hosts" in self.sliced.context_keys:
                logged = with_path(logged, path, None)
        for argument in self._declared.audit:
            logged = with_path(logged, argument_path(self._shape, argument), None)
        return logged

    @cached_property
    def audited(self) -> Reads | None:
        """The arguments that `audit` names. They are logged, and nothing is decided by them."""
        audited: Reads | None = {}
        for argument in self._declared.audit:
            audited = with_path(audited, argument_path(self._shape, argument), self._shape)
        return audited

    @cached_property
    def declared(self) -> tuple[str, ...]:
        """The arguments that the config names."""
        return tuple(self._with_declared({}, None) or ())

    def _with_declared(self, reads: Reads | None, shape: Shape | None) -> Reads | None:
        """`reads` with the arguments that the config binds, or that name an entity.

        A list on the way to such an argument is entered, or with a `shape` is taken whole.
        """
        if reads is not None:
            reads = reads | dict.fromkeys(bind.argument for bind in self._declared.bind)
        for argument in self._declared.naming_arguments:
            reads = with_path(reads, argument_path(self._shape, argument), shape)
        return reads

    @cached_property
    def history_names(self) -> list[str]:
        """The histories that the policies read."""
        conditions = (policy.condition for policy in self.sliced.policies)
        return names_read_in(conditions, self._histories) if self._histories else []

    @cached_property
    def has_reasons(self) -> bool:
        """Whether some forbid has a `@reason`."""
        return any(policy.reason and not policy.permits for policy in self.sliced.policies)

    @cached_property
    def loads_entities(self) -> bool:
        """Whether a call names an entity that has a source, or a policy looks into one."""
        resource = self._declared.resource
        named = {resource.entity if resource else "Server", *self._declared.entities.values()}
        return not self._loadable.isdisjoint(named | self.followed_types)

    @cached_property
    def followed(self) -> frozenset[Path | Entity]:
        """The variables and literals of which more may be read than their own value."""
        found: set[Path | Entity] = set()
        for node in self.sliced.nodes():
            if isinstance(node, Read | Has) and node.path[2:]:
                found.add(node.path[:2])
            elif isinstance(node, Following):
                subject = subject_of(node)
                found.update(part.path[:2] for part in walk(subject) if isinstance(part, Read))
                found.update(value for value in constants(subject) if isinstance(value, Entity))
        return frozenset(found)

    @cached_property
    def followed_types(self) -> frozenset[str]:
        return frozenset(literal.type for literal in self.followed if isinstance(literal, Entity))

    @cached_property
    def paths(self) -> dict[Path, bool] | None:
        """Each path that is read, and whether it is on the left of an `in`.

        Only those are here that could lead into an entity with a source. None if a policy also
        looks into an entity that is a literal, or that it computes.
        """
        paths = dict.fromkeys(sorted(node.path for node in self.sliced.reads), False)
        for node in self.sliced.nodes():
            if isinstance(node, In) and isinstance(node.member, Read):
                paths[node.member.path] = True
            elif isinstance(node, Following):
                return None
        own_are_plain = self._loadable.isdisjoint(self._types_of_the_principal)
        return {
            path: climbs
            for path, climbs in paths.items()
            if not (path[0] == "principal" and own_are_plain)
        }


def merged(first: Reads | None, second: Reads | None) -> Reads | None:
    """All that either of the two reads."""
    if first is None or second is None:
        return None
    return {name: merged(first.get(name, {}), second.get(name, {})) for name in first | second}


def with_path(reads: Reads | None, path: Path, shape: Shape | None) -> Reads | None:
    """`reads` with the argument at `path` read whole.

    With a `shape`, a value on the way that is no record, such as a list, is read whole too.
    """
    if reads is None or not path or not (shape is None or isinstance(shape, Record)):
        return None
    inner = shape.fields.get(path[0]) if shape else None
    return reads | {path[0]: with_path(reads.get(path[0], {}), path[1:], inner)}
