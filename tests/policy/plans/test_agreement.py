"""Speed never changes an answer: whatever stands in for Cedar is held to Cedar's own decision."""

import itertools
import json
from collections import Counter
from dataclasses import replace

import cedarpy
import pytest
from hypothesis import given
from hypothesis import strategies as st

from relayauth.access.principal import Principal
from relayauth.access.rows import RowFilter
from relayauth.config.model import Rows
from relayauth.core.cedar import Stored, ask_cedar
from relayauth.core.request import Reading
from relayauth.core.unknowns import NO_OPEN_TESTS
from relayauth.core.values import BeyondCedarError, Datetime, Entity, UnfitError, converter
from relayauth.policy.compiled.expressions import ask_compiled, compiled
from relayauth.policy.compiled.rows import row_as_entity
from relayauth.policy.plans.operators import FAILURES
from relayauth.policy.results.attributes import sound_rows
from relayauth.policy.results.layout import Layout
from tests.deciding import decide
from tests.policy.generator import ACT, APPS, LONGS, NOW, SETTINGS, STRINGS, Generator, engine_of
from tests.strategies import JSON


def ref(type_, id_):
    return {"__entity": {"type": type_, "id": str(id_)}}


def extension(name, text):
    return {"__extn": {"fn": name, "arg": text}}


def cedar_says(policies, caller, action, resource, context, row=None):
    """Plain cedarpy on the policies' own text, with none of our slicing or conversion."""
    held = caller.entitlements["apps"]
    apps = {
        one: [ref("Application", app) for app in held if one in held[app]]
        for one in ("read", "write")
    }
    user = {
        "uid": ref("User", f"acme/{caller.subject}"),
        "attrs": {
            "tenant": ref("Tenant", "acme"),
            "subject": caller.subject,
            "apps": apps,
            "teams": {"lead": [ref("Group", team) for team in caller.entitlements["teams"]]},
            **caller.attributes,
        },
        "parents": [
            ref("Tenant", "acme"),
            *(ref("Role", r) for r in caller.roles),
            *(ref("Group", g) for g in caller.groups),
        ],
    }
    entities = [user]
    if row:
        attributes = {
            name: value for name, value in row.items() if value is not None and name != "id"
        }
        for name, type_ in {
            "app": "Application",
            "backup": "Application",
            "tenant": "Tenant",
            "owner": "User",
            "team": "Group",
        }.items():
            attributes |= {name: ref(type_, row[name])} if name in attributes else {}
        attributes |= {
            name: extension(fn, row[name])
            for name, fn in {"source": "ip", "cost": "decimal", "made": "datetime"}.items()
        }
        parents = [attributes[name] for name in ("app", "backup") if name in attributes]
        entities.append({"uid": resource, "attrs": attributes, "parents": parents})
    context = {
        "scopes": list(caller.scopes),
        "now": extension("datetime", "2023-11-14T22:13:20Z"),
        **context,
    }
    request = {
        "principal": user["uid"]["__entity"],
        "action": {"type": "Action", "id": action},
        "resource": resource["__entity"],
        "context": context,
    }
    result = cedarpy.is_authorized(request, policies, json.dumps(entities))
    assert result.decision != cedarpy.Decision.NoDecision, result.diagnostics.errors
    return result.allowed and not result.diagnostics.errors


@pytest.mark.slow
@pytest.mark.parametrize("row_filter", ["compiled", "cedar"])
@pytest.mark.parametrize("batch", range(6))
def test_the_row_filter_equals_cedar_with_errors_denying(batch, row_filter):
    """With `cedar`, what is put to the test is the part of the principal that Cedar is given."""
    settings = SETTINGS.but_with(row_filter=row_filter)
    seen = Counter()
    for seed in range(batch * 150, batch * 150 + 150):
        generator = Generator(seed, sets=batch > 3)
        engine, rows = generator.engine(settings), [generator.row() for _ in range(8)]
        policies = cedarpy.PolicySet.from_str(generator.text)
        principals = [Principal(engine, replace(generator.caller(), groups_known=True))]
        # The twin differs in subject alone, and so shares whatever is wrongly shared.
        principals.append(
            Principal(
                engine,
                replace(
                    principals[0].caller,
                    subject="u2" if principals[0].caller.subject == "u1" else "u1",
                ),
            )
        )
        for principal in principals:
            caller, expected = principal.caller, []
            for row in rows:
                if cedar_says(policies, caller, "row:view", ref("Row", row["id"]), {}, row):
                    shown = cedar_says(
                        policies,
                        caller,
                        "field:view",
                        ref("Row", row["id"]),
                        {"field": "note"},
                        row,
                    )
                    expected.append(
                        {key: value for key, value in row.items() if shown or key != "note"}
                    )
            rows_filter = RowFilter(principal, [Rows(entity="Row")], NOW, Layout())
            assert rows_filter.uses_cedar == (row_filter == "cedar")
            assert rows_filter.apply(rows) == expected, f"seed {seed}\n{generator.text}\n{caller}"
            seen.update(
                kept=len(expected),
                dropped=8 - len(expected),
                fallible=principal.row_plan("Row").may_fail,
            )
    assert min(seen.values()) > 10, seen


@pytest.mark.slow
def test_the_compiled_policies_give_cedars_very_response():
    seen = Counter()
    for seed in range(600):
        generator = Generator(seed, sets=seed % 2)
        principal = Principal(generator.engine(), generator.caller())
        action = principal.row_action("field:view", "Row")
        context = {"scopes": principal.caller.scopes, "now": Datetime(NOW * 1000), "field": "note"}
        for row in (generator.row() for _ in range(6)):
            resource, stored = row_as_entity("Row", SETTINGS.entities["Row"], row, row)
            reading = Reading(
                principal.user, {resource: NO_OPEN_TESTS}, context, {resource: stored}
            )
            query = action.covering.query(reading, {})
            (ours,), (cedars,) = ask_compiled(query), ask_cedar(query)
            note = f"seed {seed}\n{generator.text}\n{principal.caller}\n{row}"
            assert ours[:2] == cedars[:2], note
            # The compiled code fails by itself exactly where Cedar reports an error.
            try:
                for _, holds in compiled(query.policies):
                    holds(query, resource)
                assert not cedars.error, note
            except FAILURES:
                assert cedars.error, note
            seen["error" if cedars.error else cedars.allowed] += 1
    assert len(seen) == 3 and min(seen.values()) > 100, seen


@pytest.mark.slow
@pytest.mark.parametrize("sets", [False, True])
def test_a_hidden_tool_has_no_allowed_call_and_every_answer_is_true(sets):
    seen = Counter()
    for seed in range(500):
        generator = Generator(seed, calls=True, sets=sets)
        engine, caller = generator.engine(), generator.caller()
        policies, principal, action = (
            cedarpy.PolicySet.from_str(generator.text),
            Principal(engine, caller),
            engine.actions(ACT).described,
        )
        more = ["", "a"] if caller.client == "narrow" else ["", "a", "b", "ab"]
        for app in (*APPS, "other"):
            arguments = {
                "app": app,
                "port": generator.pick(LONGS),
                "name": generator.pick(STRINGS),
                "open": generator.pick([True, False]),
            }

            def allowed(
                scopes="", confirmed=False, who=caller, policies=policies, arguments=arguments
            ):
                who = replace(who, scopes=who.scopes | set(scopes))
                return cedar_says(
                    policies,
                    who,
                    "act",
                    ref("Application", arguments["app"]),
                    {"input": arguments, "confirmed": confirmed},
                )

            decision, note = (
                decide(principal, action, arguments, now=NOW),
                f"seed {seed}\n{generator.text}\n{caller}\n{arguments}",
            )
            seen[decision.outcome] += 1
            if not caller.groups_known:
                for groups in (
                    (caller.groups, caller.groups | {"g"})
                    if decision.allowed and "*" not in generator.text
                    else ()
                ):
                    assert (
                        allowed(who=replace(caller, groups=groups))
                        or principal.plan(action).may_fail
                    ), note
                continue
            assert decision.allowed == allowed(), note
            if decision.outcome == "challenge":
                assert allowed(decision.scopes) or allowed(decision.scopes, True), note
                assert "b" not in decision.scopes or caller.client == "wide", note
            if decision.outcome == "confirm":
                assert allowed(confirmed=True), note
            if not principal.sees(action):
                seen["hidden"] += 1
                assert not any(
                    itertools.starmap(allowed, itertools.product(more, [False, True]))
                ), note
    assert len(seen) == 5 and min(seen.values()) > (0 if sets else 10), seen


ADDRESSES = st.from_regex(
    r"([0-9]{1,3}\.){3}[0-9]{1,3}(/[0-9]{1,2})?\n?", fullmatch=True
) | st.from_regex(r"[0-9a-f:.%/]{2,12}", fullmatch=True)


@given(
    st.lists(
        st.tuples(st.sampled_from(["id", *SETTINGS.entities["Row"].attributes]), JSON)
        | st.tuples(st.just("source"), ADDRESSES),
        min_size=1,
        max_size=3,
    )
)
def test_any_row_that_is_passed_on_is_one_that_cedar_can_hold(changes):
    entity, good = SETTINGS.entities["Row"], Generator(0).row() | {"source": "10.0.0.1"}
    rows = [good | {name: value} for name, value in changes]

    def as_cedar_gets_it(row):
        """A value of the right type that is beyond Cedar's range is taken out. None if unfit."""
        row = dict(row)
        try:
            converter("Row")(row["id"])
            for name, declared in entity.attributes.items():
                try:
                    if row[name] is not None or not declared.optional:
                        converter(declared.name, many=declared.many)(row[name])
                except BeyondCedarError:
                    row[name] = None
        except UnfitError:
            return None
        return row

    kept, faults = sound_rows("Row", entity, rows)
    assert kept == list(filter(None, map(as_cedar_gets_it, rows)))
    assert len(kept) + len(faults) == len(rows)


@given(ADDRESSES)
def test_an_address_is_read_as_cedar_reads_it(text):
    request = {
        "principal": 'A::"a"',
        "action": 'Action::"a"',
        "resource": 'A::"a"',
        "context": {"raw": extension("ip", text)},
    }
    try:
        request["context"]["ours"] = extension("ip", str(converter("ipaddr")(text)))
    except UnfitError:
        request["context"]["ours"] = request["context"]["raw"]
        expected = False
    else:
        expected = True
    assert (
        cedarpy.is_authorized(
            request,
            "permit (principal, action, resource) when { context.raw == context.ours };",
            [],
        ).allowed
        == expected
    )


@pytest.mark.parametrize(
    "text",
    [
        "9999-12-31T23:59:59-0500",
        "9999-12-31T23:59:59.999-2359",
        "0001-01-01T00:00:00+0500",
        "0000-02-29",
        "0000-01-01T00:00:00+2359",
        "1969-12-31T23:59:59.999Z",
    ],
)
def test_every_datetime_that_cedar_has_is_read_and_written_as_cedar_does(text):
    moment = converter("datetime")(text)
    since = f'datetime("{text}").durationSince(datetime("1970-01-01")).toMilliseconds()'
    condition = f'{since} == {moment.ms} && datetime("{text}") == datetime("{moment}")'
    policy = f"permit (principal, action, resource) when {{ {condition} }};"
    request = {"principal": 'A::"a"', "action": 'Action::"a"', "resource": 'A::"a"'}
    assert cedarpy.is_authorized(request, policy, []).allowed


def test_a_datetime_past_cedars_range_is_unknown():
    with pytest.raises(BeyondCedarError):
        converter("datetime")("9999-12-31T23:59:59-23:59:59")


@pytest.mark.parametrize("condition", ["1 == true", 'resource in Row::"other"'])
def test_the_compiled_policies_deny_the_oddities_that_cedar_does(condition):
    text = f'permit (principal, action == Action::"row:view", resource) when {{ {condition} }};'
    principal = Principal(engine_of(text), Generator(0).caller())
    row, other = Entity("Row", "row"), Entity("Row", "other")
    in_a_cycle = {row: Stored({}, [other]), other: Stored({}, [row])} if "in" in condition else {}
    reading = Reading(principal.user, {row: NO_OPEN_TESTS}, {}, in_a_cycle)
    query = principal.row_action("row:view", "Row").covering.query(reading, {})
    assert not next(ask_cedar(query)).allowed and not next(ask_compiled(query)).allowed
