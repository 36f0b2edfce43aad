"""The histories of one version of the config: their Cedar types, and each action's Effects."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

from relayauth.config.history import History
from relayauth.config.settings import Settings
from relayauth.core.expression import HISTORY, Binary, Read, Unary, operands_of, walk
from relayauth.core.policies import Policy, Slice
from relayauth.policy.action import Action
from relayauth.policy.cedar.schema import tags_of
from relayauth.policy.cedar.shapes import Reads, Record, Scalar, SetOf, Shape, shape_at
from relayauth.policy.cedar.validation import applies
from relayauth.policy.history.conditions import Condition, condition_of
from relayauth.policy.history.effects import NO_EFFECTS, Counting, Effects, HistoryArgument
from relayauth.policy.history.matching import counts, path_of, resets
from relayauth.policy.history.reading import names_read_in, spelling_name
from relayauth.policy.needs import Needs, merged, with_path
from relayauth.policy.operation import Operation
from relayauth.policy.spelling import inference
from relayauth.policy.spelling.kinds import Kind, without_anchor

LONG, DECIMAL, TEXTS = Scalar("Long"), Scalar("decimal"), SetOf(Scalar("String"))


class Histories:
    """The config's histories, held against the server's operations and the policies."""

    def __init__(
        self, settings: Settings, operations: Sequence[Operation], policies: Sequence[Policy]
    ) -> None:
        self.settings = settings
        self.definitions = settings.history
        self.of_rows = [name for name, own in self.definitions.items() if own.is_of_rows]
        self._operations = operations
        self._policies = policies

    @cached_property
    def counted(self) -> dict[str, list[Operation]]:
        """For each history, the operations that the server has now and that count towards it."""
        return {
            name: [
                operation
                for operation in self._operations
                if counts(self.settings, definition.of, operation) != "no"
            ]
            for name, definition in self.definitions.items()
        }

    @cached_property
    def conditions(self) -> dict[str, Condition]:
        """The `when` of each history that has one, as policies.

        One that does not parse is left out. That is a fault, so no call is ever judged.
        """
        written = (name for name, definition in self.definitions.items() if definition.when)
        parsed = {name: condition_of(self.settings, name) for name in written}
        return {name: found for name, found in parsed.items() if isinstance(found, Condition)}

    @cached_property
    def shape(self) -> Record:
        """The type of `context.history`."""
        return Record({name: self._type_of(name) for name in self.definitions})

    @cached_property
    def spelt_sets(self) -> dict[str, Kind]:
        """The kind of text in each set of remembered arguments that has one."""
        return {
            spelling_name(name): kind
            for name, definition in self.definitions.items()
            if definition.values and definition.argument
            for kind in self._kinds_of(name, definition.argument, None)[:1]
            if kind != "number"
        }

    def effects_of(self, action: Action, fit: Callable[[Sequence[Policy]], Action]) -> Effects:
        """What the action's calls have to do with history.

        `fit` gives the same action with other policies.
        """
        operation = action.operation
        if not self.definitions or operation is None:
            return NO_EFFECTS
        counting: dict[str, Counting] = {}
        for name, definition in self.definitions.items():
            if (match := counts(self.settings, definition.of, operation)) != "no":
                condition = self.conditions.get(name)
                counting[name] = Counting(match == "surely", fit(condition) if condition else None)
        resetting = tuple(
            name
            for name, definition in self.definitions.items()
            if resets(self.settings, definition.since, operation)
        )
        read = names_read_in((policy.condition for policy in action.all_policies), self.definitions)
        if not (counting or resetting or read):
            return NO_EFFECTS

        def spells_its_own(name: str) -> bool:
            """Whether this operation's own kinds take part in spelling the history's arguments.

            A reader spells a key as the counted operations do, if any of those is known yet.
            """
            return name in counting or not self.counted[name]

        arguments = {
            (name, argument): HistoryArgument(
                path_of(operation, argument),
                self._kinds_of(name, argument, operation if spells_its_own(name) else None),
            )
            for name in {*counting, *resetting, *read}
            for argument in arguments_of(self.definitions[name], is_counted=name in counting)
        }
        reads: Reads | None = {}
        for argument in arguments.values():
            reads = with_path(reads, argument.path, action.input)
        for own in counting.values():
            for reading in own.condition.readings if own.condition else ():
                reads = merged(reads, _arguments_judged_by(reading))
        waits = any(self.definitions[name].waits_for_the_result for name in counting)
        return Effects(counting, resetting, arguments, reads, waits or bool(resetting))

    def _type_of(self, name: str) -> Shape:
        """The Cedar type of one history.

        A sum has the type of its numbers. If no schema gives that, the policies show it.
        """
        definition = self.definitions[name]
        if definition.kind != "sum":
            return TEXTS if definition.values else LONG
        if declared := {LONG, DECIMAL}.intersection(self._types_summed(name, definition)):
            return DECIMAL if DECIMAL in declared else LONG
        reading = [own for own in self._policies if names_read_in([own.condition], [name])]
        shared = [policy for policy in reading if policy.tenant is None]
        is_decimal = any(_takes_for_a_decimal(policy, name) for policy in shared or reading)
        return DECIMAL if is_decimal else LONG

    def _types_summed(self, name: str, definition: History) -> Iterator[Scalar]:
        path = definition.result_path
        if definition.is_of_rows and path:
            for entity in self.settings.entities.values():
                if declared := entity.attributes.get(".".join(path)):
                    yield Scalar(declared.name)
        for operation in self.counted[name]:
            if definition.argument:
                shape = shape_at(operation.input, path_of(operation, definition.argument))
                if isinstance(shape, Scalar):
                    yield shape
            elif path:
                members = operation.output.at(*path[:-1]).members(path[-1])
                yield from (Scalar(member.number) for member in members if member.number)

    def _kinds_of(self, name: str, argument: str, own: Operation | None) -> tuple[Kind, ...]:
        """The kinds that the history's operations give the argument. `own` may have come later."""
        kinds = list(self._kinds_at_start_up[name, argument])
        if own and (kind := self._kind_in(own, argument)):
            kinds.append(kind)
        return tuple(dict.fromkeys(kinds))

    @cached_property
    def _kinds_at_start_up(self) -> dict[tuple[str, str], list[Kind]]:
        found: dict[tuple[str, str], list[Kind]] = {}
        for name, definition in self.definitions.items():
            for argument in arguments_of(definition, is_counted=True):
                kinds = {self._kind_in(operation, argument) for operation in self.counted[name]}
                if argument in definition.key_arguments:
                    others = (self._kind_in(own, argument) for own in self._reading(name))
                    kinds.update(kind for kind in others if kind != "number")
                found[name, argument] = sorted(kind for kind in kinds if kind)
        return found

    def _reading(self, name: str) -> Iterator[Operation]:
        """The operations whose policies read the history, and so must find the same keys."""
        readers = [own for own in self._policies if names_read_in([own.condition], [name])]
        for operation in self._operations:
            tags = tags_of(self.settings, operation)
            if any(applies(policy, operation.action, tags) for policy in readers):
                yield operation

    def _kind_in(self, operation: Operation, argument: str) -> Kind | None:
        path = path_of(operation, argument)
        declared = inference.declared_kinds(operation, operation.declared_in(self.settings))
        if kind := declared.get(path) or inference.kind_by_format(operation, operation.input, path):
            return without_anchor(kind)
        return "number" if shape_at(operation.input, path) in (LONG, DECIMAL) else None


def arguments_of(definition: History, *, is_counted: bool) -> list[str]:
    """The arguments that a call needs to find a history's key and, if it is counted, its entry."""
    of_the_entry = [definition.argument] if is_counted and definition.argument else []
    return [*definition.key_arguments, *of_the_entry]


def _arguments_judged_by(reading: Action) -> Reads | None:
    policies = Slice(tuple(reading.all_policies))
    return Needs(reading.settings, reading.declared, reading.input, reading.kinds, policies).judged


def _takes_for_a_decimal(policy: Policy, name: str) -> bool:
    history = Read((*HISTORY.path, name))
    for node in walk(policy.condition):
        if isinstance(node, Binary) and history in (operands := operands_of(node)):
            literals = (own for own in operands if isinstance(own, Unary))
            if "decimal" in node.operator or any(own.operator == "decimal" for own in literals):
                return True
    return False
