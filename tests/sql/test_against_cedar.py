"""Seeded policies over hierarchies, related rows and each kind of column, held to Cedar."""

import json
import random
import uuid
from collections import Counter

import pytest
import sqlalchemy as sa

from tests.sql.desk import COUNT, KEYS, NAMES, RELATED, Desk

PATTERNS = ["*", "a*", "*b", "a*b", "a%", "a_*", "a\\*", "a?", "[a]*", "*\\\\*", "*a*b*", "A*", ""]
LIMITS = ["0.0", "0.3", "0.2999", "0.305", "1.0", "1.01", "-0.5", "922337203685477.5807"]
TIMES = ["2023-11-14", "2023-11-14T22:13:20Z", "2023-11-14T23:13:20.001+0100", "1970-01-01"]
DECIMAL_ORDER = ["lessThan", "lessThanOrEqual", "greaterThan", "greaterThanOrEqual"]
ACTION = 'action == Action::"row:view"'


@pytest.fixture(params=["sqlite", "postgresql"])
def engine(request, tmp_path):
    if request.param == "postgresql":
        yield request.getfixturevalue("postgresql")
        return
    yield (engine := sa.create_engine(f"sqlite:///{tmp_path}/desk.db"))
    engine.dispose()


class Writer:
    def __init__(self, desk, seed):
        self.desk, self.random = desk, random.Random(seed)
        self.pick = self.random.choice

    def policies(self, entity):
        atoms = self.of_tickets() if entity == "Ticket" else self.of_teams()
        scope = f"(principal, {ACTION}, resource is {entity})"
        permit = f"permit {scope} when {{ {self.test(atoms, 1)} }};\n"
        forbid = f"forbid {scope} when {{ {self.test(atoms, 1)} }};\n"
        return self.pick([permit, permit, permit + forbid, f"permit {scope};\n{forbid}"])

    def test(self, atoms, depth):
        if depth and self.random.random() < 0.45:
            form = self.pick(
                ["({} && {})", "({} || {})", "!({})", "!({})", "(if {} then {} else {})"]
            )
            return form.format(*(self.test(atoms, depth - 1) for _ in range(form.count("{}"))))
        return f"({self.pick(atoms)()})"

    def named(self, type_):
        number = self.random.randrange(3 if type_ == "Org" else self.pick([3, COUNT]))
        return f'{type_}::"{self.desk.id(number)}"'

    def target(self, *types):
        type_ = self.pick(types)
        held = {"Team": "principal.teams.member", "Group": "principal.circles.member"}
        several = f"[{self.named(type_)}, {self.named(type_)}]"
        return self.pick([self.named(type_), several, held.get(type_, several)])

    def text(self):
        return json.dumps(self.pick(NAMES), ensure_ascii=False)

    def order(self):
        return self.pick(["<", "<=", ">", ">=", "==", "!="])

    def amount(self, read):
        limit = f'decimal("{self.pick(LIMITS)}")'
        ordered = f"{read}.{self.pick(DECIMAL_ORDER)}({limit})"
        return self.pick([ordered, ordered, f"{read} == {limit}", f"[{limit}].contains({read})"])

    def time(self, read):
        pick, order = self.pick, self.order()
        moment = pick(["context.now", f'datetime("{pick(TIMES)}")'])
        return pick(
            [
                f"{read} {order} {moment}",
                f"{moment} {order} {read}.toDate()",
                f'{read}.offset(duration("{pick(["30d", "-1ms"])}")) {order} {moment}',
                f'{moment}.durationSince({read}) {order} duration("{pick(["30d", "0ms"])}")',
                f"{read}.durationSince({moment}).toDays() {order} {pick([0, -30])}",
            ]
        )

    def of_teams(self):
        return [
            lambda: f"resource in {self.target('Team', 'Org')}",
            lambda: f"resource has parent && resource.parent.name == {self.text()}",
        ]

    def of_tickets(self):
        pick, project = self.pick, "resource.project"

        def either():
            return pick(["resource", project])

        return [
            *[lambda: f"{either()} in {self.target('Team', 'Group', 'Org', 'Project')}"] * 6,
            lambda: f"resource has team && resource.team in {self.target('Team', 'Org')}",
            lambda: f"{project}.team in {self.target('Team', 'Org')}",
            lambda: f"{project} has group && {project}.group in {self.target('Group')}",
            lambda: f"{self.named('Team')} in {self.target('Team', 'Org')}",
            lambda: f"{self.named('Project')}.frozen",
            lambda: f"{project}.frozen",
            lambda: f"{project}.team has {pick(['parent', 'org', 'name'])}",
            lambda: (
                f"{project} has lead && {project}.lead == {pick(['principal', 'resource.owner'])}"
            ),
            lambda: f"resource.owner {pick(['==', '!='])} principal",
            lambda: (
                f"{project}.team.name == {pick([self.text(), 'resource.name', project + '.name'])}"
            ),
            lambda: f"{project}.maintainers.contains(principal.subject)",
            lambda: f'{project}.maintainers.{pick(["containsAll", "containsAny"])}(["u1", "u2"])',
            lambda: f"{project}.maintainers.isEmpty()",
            lambda: f'{either()}.name like "{pick(PATTERNS)}"',
            lambda: f'resource.name like "{pick(PATTERNS)}"',
            lambda: (
                f'{either()}.level {pick(["==", "like"])} "{pick(["open", "OPEN", "SECRET", "s*"])}"'
            ),
            lambda: f"resource.level == {project}.level",
            lambda: (
                f'resource.key {pick(["==", "like"])} "{pick([uuid.UUID(int=0xABC0), "*-*abc1"])}"'
            ),
            lambda: self.amount("resource.cost"),
            lambda: f"resource has rate && {self.amount('resource.rate')}",
            lambda: f"{project} has budget && {self.amount(project + '.budget')}",
            *[lambda: self.time("resource.made")] * 2,
            lambda: f"resource has due && {self.time('resource.due')}",
        ]


@pytest.mark.slow
@pytest.mark.parametrize("keys", KEYS)
def test_the_condition_agrees_with_cedar(engine, keys):
    seen, first = Counter(), 1000 * list(KEYS).index(keys)
    for world in range(first, first + 300, 100):
        with Desk(engine, keys, world) as desk:
            for seed in range(world, world + 30):
                writer = Writer(desk, seed)
                entity = "Team" if seed % 10 == 0 else "Ticket"
                text = writer.policies(entity)
                held = (writer.random.sample(range(COUNT), seed % 4) for _ in range(2))
                principal = desk.principal(text, *held)
                permitted = desk.permitted(principal, entity)
                for related in (RELATED, RELATED[seed % 3 :][:1]):
                    found, translation = desk.selected(principal, entity, related)
                    agrees = found == permitted if translation.exact else found >= permitted
                    assert agrees, (
                        f"seed {seed}\n{text}\n{found ^ permitted}\n{translation.reasons}"
                    )
                    seen[related == RELATED, translation.exact, bool(permitted)] += 1
    assert seen[True, True, True] > 45, seen
    assert seen[False, False, True] > 10, seen
