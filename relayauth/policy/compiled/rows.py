"""The policies for rows, compiled so that a row's fields are tested just as they stand.

Compiling is done once for all callers. Its result is then bound to one caller for one result, which
settles each test that does not read the row. Any test that has no quick form here is evaluated by
`compile_expr`, on the row as a Cedar entity.
"""

from collections.abc import Callable, Container, Iterable, Sequence, Set
from functools import partial
from operator import itemgetter

from relayauth.config.model import BUILT_IN_ENTITIES, Declared, EntityType
from relayauth.config.settings import Settings
from relayauth.core.cedar import Query, Stored
from relayauth.core.expression import (
    RESOURCE,
    And,
    Attribute,
    Binary,
    BinaryOperator,
    Expr,
    Has,
    HasAttribute,
    If,
    In,
    Is,
    Not,
    Or,
    Read,
    operands_of,
    walk,
)
from relayauth.core.policies import Policy, attribute_names_in
from relayauth.core.user import Entitled
from relayauth.core.values import Entity, Value, converter
from relayauth.policy.compiled.expressions import Function, compile_expr
from relayauth.policy.plans.fold import may_fail
from relayauth.policy.plans.operators import BINARY, FAILURES, OVERFLOWING
from relayauth.policy.plans.row_fields import (
    Row,
    UnsupportedError,
    entities_in,
    field_of,
    fields_holding,
)

Predicate = Callable[[Row], bool]
Binder = Callable[[Query], Predicate | bool]
"""A compiled test, which takes a caller's query and gives a predicate on rows. It gives a bool
instead if the answer is the same for every row."""
Fields = list[tuple[str, Declared]]

_AS_THEY_ARE = ("String", "Long", "Bool")
ANY_ROW = Entity("", "")
"""The resource of a query that is bound for all rows. No test that is settled then reads it."""


def row_as_entity(
    type_: str, declared: EntityType, row: Row, names: Container[str]
) -> tuple[Entity, Stored]:
    """A row that fits its declaration, as a Cedar entity with its attributes and parents.

    Only the attributes in `names` are converted.
    """
    entity = Entity(type_, str(row[declared.id]))
    attributes = {
        name: converter(attribute.name, many=attribute.many)(row[name])
        for name, attribute in declared.attributes.items()
        if name in names and row.get(name) is not None
    }
    parents = entities_in(row, ((name, declared.attributes[name]) for name in declared.parents))
    return entity, Stored(attributes, [parent for parent in parents if parent != entity])


def bind_all(policies: Sequence["RowPolicy"], query: Query) -> Predicate:
    """A predicate for whether the policies allow a row that fits its declaration.

    An evaluation error denies.
    """
    permits = [policy.bind(query) for policy in policies if policy.permits]
    forbids = [policy.bind(query) for policy in policies if not policy.permits]
    if not any(policy.may_fail for policy in policies):
        permitted, forbidden = _joined(permits, stops_at=True), _joined(forbids, stops_at=True)
        return _as_predicate(_joined([permitted, _negated(forbidden)], stops_at=False))
    permit_tests, forbid_tests = (
        list(map(_as_predicate, permits)),
        list(map(_as_predicate, forbids)),
    )

    def allowed(row: Row) -> bool:
        try:
            # Every permit is run: one that fails denies, even after one that holds.
            applying = [test(row) for test in permit_tests]
            return any(applying) and not any(test(row) for test in forbid_tests)
        except FAILURES:
            return False

    return allowed


class RowPolicy:
    """One policy of `row:view` or `field:view`, compiled for rows of one type.

    The constructor raises OnlyCedarError if the policy cannot be compiled.
    """

    def __init__(self, settings: Settings, type_: str, policy: Policy) -> None:
        self._settings = settings
        self._type = type_
        self._declared = settings.entities[type_]
        self.permits = policy.permits
        self.may_fail = False
        self.bind = self._compile(policy.condition)

    def _compile(self, test: Expr) -> Binder:
        match test:
            case And(operands) | Or(operands):
                binders, stops_at = list(map(self._compile, operands)), isinstance(test, Or)
                return lambda query: _joined(
                    (bind(query) for bind in binders), stops_at=stops_at, may_fail=self.may_fail
                )
            case Not(operand):
                inner = self._compile(operand)
                return lambda query: _negated(inner(query))
            case If():
                parts = list(map(self._compile, operands_of(test)))
                return lambda query: _chosen(*(bind(query) for bind in parts))
        try:
            return self._quick_form(test)
        except UnsupportedError:
            self.may_fail |= may_fail(test) or any(isinstance(node, In) for node in walk(test))
            return partial(self._on_the_whole_row, compile_expr(test), attribute_names_in([test]))

    def _quick_form(self, test: Expr) -> Binder:
        """Compile a test to read the row's fields directly, or else raise UnsupportedError."""
        if self._is_the_same_for_all_rows(test):
            return self._given(test, bool)
        match test:
            case Is(Read(("resource",)), type_):
                return lambda _query: type_ == self._type
            case Has(("resource", name)):
                is_declared = name in self._declared.attributes
                return lambda _query: is_declared and (lambda row: row.get(name) is not None)
            case Read():
                read = itemgetter(self._field(test)[0])
                return lambda _query: read
            case In(member, target):
                fields = fields_holding(self._type, self._declared, member)
                named = fields[1:] if member == RESOURCE else fields
                if any(self._has_loaded_parents(declared.name) for _, declared in named):
                    raise UnsupportedError
                return self._given(target, partial(self._names_one_of, fields))
            case Binary(operator, left, right) if operator not in OVERFLOWING:
                is_on_the_left = self._is_the_same_for_all_rows(right)
                field, other = (left, right) if is_on_the_left else (right, left)
                return self._given(other, self._comparison(operator, field, is_on_the_left))
        raise UnsupportedError

    def _comparison(
        self, operator: BinaryOperator, read: Expr, is_on_the_left: bool
    ) -> Callable[[Value], Predicate | bool]:
        """Compile a comparison of a field with a value that is the same for all rows."""
        (field, declared), apply = self._field(read), BINARY[operator]
        if declared.is_entity and not declared.many and operator in ("eq", "contains"):
            return partial(self._names_one_of, [(field, declared)])
        if declared.many or declared.name not in _AS_THEY_ARE:
            raise UnsupportedError
        if is_on_the_left:
            return lambda value: lambda row: apply(row[field], value)
        return lambda value: lambda row: apply(value, row[field])

    def _given(self, expr: Expr, make: Callable[[Value], Predicate | bool]) -> Binder:
        """Compile a test that rests on an expression which must be the same for all rows.

        `make` gets that expression's value, and gives the predicate.
        """
        if not self._is_the_same_for_all_rows(expr):
            raise UnsupportedError
        evaluate = compile_expr(expr)
        # A plain read fails only where a `has` before it is false, and so is never reached.
        self.may_fail |= not isinstance(expr, Read) and may_fail(expr)

        def bind(query: Query) -> Predicate | bool:
            try:
                value = evaluate(query, ANY_ROW)
            except FAILURES:  # it counts only for the rows that come to this test
                return lambda _row: bool(evaluate(query, ANY_ROW))
            return make(value)

        return bind

    def _is_the_same_for_all_rows(self, expr: Expr) -> bool:
        """Whether the expression has one value for all rows.

        It does not if it looks into any entity that could be the row, or could be in the row.
        """
        entitlements = self._settings.principal.entitlements
        for node in walk(expr):
            match node:
                case Read(("resource", *_)) | Has(("resource", *_)):
                    return False
                case Read(("principal", name, _, *_)) | Has(("principal", name, _, *_)):
                    if name not in entitlements:
                        return False
                case In(Read(("principal" | "action",))) if self._type not in BUILT_IN_ENTITIES:
                    pass
                case In() | Attribute() | HasAttribute():
                    return False
        return True

    def _has_loaded_parents(self, type_: str) -> bool:
        return type_ in self._settings.loadable and bool(self._settings.entities[type_].parents)

    def _field(self, read: Expr) -> tuple[str, Declared]:
        return field_of(self._type, self._declared, read)

    def _names_one_of(self, fields: Fields, target: Entity | Set[Entity]) -> Predicate | bool:
        entities = frozenset({target}) if isinstance(target, Entity) else target
        types = (
            {entities.type}
            if isinstance(entities, Entitled)
            else {entity.type for entity in entities}
        )
        tests = (
            _field_names_one_of(field, declared, entities)
            for field, declared in fields
            if declared.name in types
        )
        return _joined(tests, stops_at=True)

    def _on_the_whole_row(self, test: Function, names: Container[str], query: Query) -> Predicate:
        def holds(row: Row) -> bool:
            resource, stored = row_as_entity(self._type, self._declared, row, names)
            with_the_row = query._replace(entities={**query.entities, resource: stored})
            return bool(test(with_the_row, resource))

        return holds


def _joined(
    operands: Iterable[Predicate | bool], *, stops_at: bool, may_fail: bool = False
) -> Predicate | bool:
    """Join the operands with `||` if `stops_at` is true, and with `&&` if it is false.

    With `may_fail`, the tests before an operand that settles the answer are run all the same.
    """
    tests: list[Predicate] = []
    for operand in operands:
        if operand is stops_at and not (tests and may_fail):
            return stops_at
        if operand is not (not stops_at):
            tests.append(_as_predicate(operand))
        if operand is stops_at:
            break
    if len(tests) < 2:
        return tests[0] if tests else not stops_at
    if len(tests) == 2:
        first, second = tests
        if stops_at:
            return lambda row: first(row) or second(row)
        return lambda row: first(row) and second(row)

    def run(row: Row) -> bool:
        for test in tests:
            if test(row) is stops_at:
                return stops_at
        return not stops_at

    return run


class _IsAmong(dict[object, bool]):
    """A map from an id to whether it names one of the entities, filled in as ids are looked up.

    A row may write `"7"` as 7.
    """

    def __init__(self, type_: str, entities: Set[Entity]) -> None:
        super().__init__({None: False})
        self._type = type_
        self._entities = entities

    def __missing__(self, id_: object) -> bool:
        return self.setdefault(id_, Entity(self._type, str(id_)) in self._entities)


def _field_names_one_of(field: str, declared: Declared, entities: Set[Entity]) -> Predicate:
    is_among = _IsAmong(declared.name, entities)
    if declared.many:
        return lambda row: any(map(is_among.__getitem__, row.get(field) or ()))
    if declared.optional:
        return lambda row: is_among[row.get(field)]
    return lambda row: is_among[row[field]]


def _as_predicate(test: Predicate | bool) -> Predicate:
    return (lambda _row: test) if isinstance(test, bool) else test


def _negated(test: Predicate | bool) -> Predicate | bool:
    return not test if isinstance(test, bool) else lambda row: not test(row)


def _chosen(
    test: Predicate | bool, then: Predicate | bool, otherwise: Predicate | bool
) -> Predicate | bool:
    if isinstance(test, bool):
        return then if test else otherwise
    if_true, if_false = _as_predicate(then), _as_predicate(otherwise)
    return lambda row: if_true(row) if test(row) else if_false(row)
