import asyncio
import json
import random

import pytest

from relayauth.review.access.unused import uses
from tests.review.access.reports import ceilings, has, names, people, policy, policy_ids, standings

STAFF = policy("staff", "read pay docs hits", has("staff"))
READERS = policy("readers", "row:view", "resource.app in principal.apps.read")
WRITERS = policy("writers", "deploy", "resource in principal.apps.write")
SECRETS = policy("secrets", "field:view", has("billing"))


async def test_a_role_is_unused_if_only_a_role_that_it_implies_was_needed(office):
    await office.open(STAFF + READERS + SECRETS)
    claims = {"roles": ["billing"], "apps": {"a": ["read"]}}
    await office.does("reads", "read", **claims)
    await office.does("searches", "hits", {"apps": ["a"]}, **claims)
    await office.does("sees-secrets", "docs", {"apps": ["a", "b"]}, **claims)
    report = await office.report("--unused")
    assert standings(report, "unused") == {
        "reads": ["role billing", "entitlement read a"],
        "searches": ["role billing"],
        "sees-secrets": [],
    }
    assert people(report)["reads"]["unused"][0]["keep_instead"] == ["staff"]
    assert "role billing (keep staff, which it implies)" in (await office.run("--unused")).out


async def test_of_two_grants_that_are_each_enough_one_is_kept(office):
    either = policy("either", "read", f"{has('guest')} || {has('lead')}")
    await office.open(either + policy("leads", "pay", has("lead")))
    await office.does("reads", "read", roles=["guest", "lead"])
    await office.does("then-pays", "read", roles=["guest", "lead"])
    await office.does("then-pays", "pay", roles=["guest", "lead"])
    report = await office.report("--unused")
    assert standings(report, "unused") == {"reads": ["role lead"], "then-pays": ["role guest"]}


@pytest.mark.parametrize("otherwise", ["false", "context.confirmed", "context.approvals > 0"])
async def test_a_role_that_only_lifts_a_forbid_is_needed(office, otherwise):
    large = policy(
        "large", "pay", f"context.input.amount > 9 && !({has('lead')} || {otherwise})", "forbid"
    )
    await office.open(STAFF + large, tenant={"client_id": "ours"}, approvals={})
    await office.does("large", "pay", {"amount": 10}, roles=["staff", "lead"])
    await office.does("small", "pay", {"amount": 9}, roles=["staff", "lead"])
    assert standings(await office.report("--unused"), "unused") == {
        "large": [],
        "small": ["role lead"],
    }


async def test_a_role_that_restricts_is_kept_with_the_role_that_lifts_the_restriction(office):
    await office.open(
        STAFF + policy("guests", "pay", f"{has('guest')} && !({has('lead')})", "forbid")
    )
    await office.does("pays", "pay", roles=["staff", "guest", "lead"])
    await office.does("reads", "read", roles=["staff", "guest", "lead"])
    report = await office.report("--unused")
    assert standings(report, "restricts") == {"pays": ["role guest"], "reads": ["role guest"]}
    assert standings(report, "unused") == {"pays": [], "reads": ["role lead"]}


@pytest.mark.parametrize("seed", range(6))
async def test_every_call_is_still_served_without_all_that_is_unused(office, seed):
    chance, roles = random.Random(seed), [f"r{number}" for number in range(6)]

    def condition():
        pairs = [map(has, chance.sample(roles, chance.randint(1, 2))) for _ in range(3)]
        return " || ".join(f"({' && '.join(pair)})" for pair in pairs)

    policies = ""
    for amount in range(4):
        is_meant, (barred, lifted) = f"context.input.amount == {amount}", chance.sample(roles, 2)
        policies += policy(f"p{amount}", "pay", f"{is_meant} && ({condition()})")
        if amount % 2:
            barring = f"{is_meant} && {has(barred)} && !({has(lifted)})"
            policies += policy(f"f{amount}", "pay", barring, "forbid")
    principal = {"roles": {role: [] for role in roles} | {"r0": ["r1"]}}
    await office.open(policies, tenant={"claims": {}}, principal=principal)
    served = {}
    for subject in "abcde":
        user = office.site.user(subject, roles=chance.sample(roles, 5))
        amounts = chance.sample(range(4), 2)
        served[subject] = [own for own in amounts if (await user.call("pay", {"amount": own})).ok]
    report = people(await office.report("--unused"))
    assert any(person["unused"] for person in report.values()) and any(served.values())
    for subject, amounts in served.items():
        kept = [grant["name"] for key in ("needed", "restricts") for grant in report[subject][key]]
        for amount in amounts:
            await office.does(subject, "pay", {"amount": amount}, roles=kept)


async def test_a_ceiling_has_the_gates_and_the_narrowest_scopes(office):
    scopes = {"connect": "c", "list": "l", "catalog": {"all": {"implies": ["r", "p"]}}}
    tools = {"read": {"scopes": "r"}, "pay": {"scopes": "p"}}
    clients = {"lists": {}, "reads": {"max_scopes": ["c", "l", "all"]}, "idle": {}}
    await office.open(
        policy("all", "read pay"), tenant={"clients": clients}, scopes=scopes, tools=tools
    )
    await office.does("u", "read", scopes="openid c l all", client_id="reads")
    await office.site.user("u", scopes="openid c l all", client_id="lists").tools()
    report = await office.report("--unused")
    assert ceilings(report) == {"idle": [], "lists": ["c", "l"], "reads": ["c", "r"]}
    assert standings(report, "unused") == {"u": ["scope all", "scope p"]}


async def test_a_group_is_needed_for_the_groups_and_roles_that_come_with_it(office):
    rows = [{"id": "top", "role": "staff"}, {"id": "team", "parent": "top"}, {"id": "club"}]
    (office.folder / "groups.json").write_text(json.dumps(rows))
    group = {
        "attributes": {"parent": "Group?", "role": "Role?"},
        "parents": ["parent", "role"],
        "source": {"file": "groups.json"},
    }
    policies = policy("staff", "read", has("staff")) + policy(
        "top", "pay", 'principal in Group::"top"'
    )
    await office.open(policies, entities={"App": {}, "Group": group}, tools={})
    await office.does("by-role", "read", groups=["team", "club"])
    await office.does("by-group", "pay", groups=["team", "club"])
    report = await office.report("--unused")
    assert standings(report, "unused") == {"by-group": ["group club"], "by-role": ["group club"]}

    (office.folder / "groups.json").write_text(json.dumps([{"id": "team"}, {"id": "club"}]))
    moved = await office.report("--unused")
    assert standings(moved, "unused") == {"by-group": [], "by-role": []}


async def test_a_group_that_roles_are_mapped_from_is_not_unused(office):
    await office.open(STAFF, tenant={"claims": {"roles": "groups"}})
    await office.does("u", "read", groups=["staff"])
    report = await office.report("--unused")
    assert standings(report, "cannot_tell") == {"u": ["group staff"]}


async def answered(office):
    waits = policy("waits", "pay", "context.approvals == 0", "forbid")
    approvers = policy("leads", "approve:pay", f"{has('lead')} && context.input.amount > 5")
    await office.open(STAFF + waits + approvers, tenant={"client_id": "ours"}, approvals={})
    waiting = await office.site.user("asks", roles=["staff"]).call("pay", {"amount": 9})
    request = waiting.result["_meta"]["relayauth/approval"]["id"]
    token = office.site.token("answers", roles=["lead", "guest"], scopes="approvals:decide")
    reply = await office.site.http.post(
        f"{office.site.origin}/approvals/v1/requests/{request}",
        json={"decision": "deny"},
        headers={"Authorization": f"Bearer {token}"},
    )
    assert reply.status_code == 200


async def test_an_answer_to_a_request_needs_its_role_and_its_scope(office):
    await answered(office)
    person = people(await office.report("--unused"))["answers"]
    assert names(person["needed"]) == ["role lead", "scope approvals:decide"]
    assert names(person["unused"]) == ["role guest"]


async def test_an_older_answer_leaves_in_doubt_what_its_policies_read(office):
    await answered(office)
    await office.site.user("answers", roles=["lead", "guest"]).call("read")

    def as_it_was(line):
        for field in ("principal", "input") if line["event"] == "approval" else ():
            line.pop(field, None)

    office.rewrite_log(as_it_was)
    person = people(await office.report("--unused"))["answers"]
    assert (names(person["cannot_tell"]), names(person["unused"])) == (
        ["role lead"],
        ["role guest"],
    )


async def test_authzen_decisions_and_searches_count(office):
    scope = "authzen"
    await office.open(STAFF + policy("leads", "deploy", has("lead")), decisions={"scope": scope})
    headers = {"Authorization": f"Bearer {office.site.token('app', scopes=scope, client_id='pep')}"}
    properties = {"roles": ["lead", "guest"], "groups": [], "apps": {}}
    resource = {"type": "App", "id": "a"}
    for subject, route, more in (
        ("asked", "evaluation", {"action": {"name": "deploy"}}),
        ("searched", "search/action", {}),
    ):
        body = {
            "subject": {"type": "user", "id": subject, "properties": properties},
            "resource": resource,
        }
        url = f"{office.site.origin}/access/v1/{route}"
        assert (await office.site.http.post(url, json=body | more, headers=headers)).is_success
    await office.site.user("searched", **properties).call("read")
    report = await office.report("--unused")
    assert standings(report, "needed")["asked"] == ["role lead"]
    assert standings(report, "cannot_tell")["searched"] == ["role lead"]
    assert standings(report, "unused") == {"asked": ["role guest"], "searched": ["role guest"]}
    assert ceilings(report)["pep"] == [scope]


def without_rows(line):
    for field in ("rows", "row_attributes", "principal"):
        del line[field]


@pytest.mark.parametrize(
    ("damage", "why"),
    [
        (without_rows, "older form"),
        (lambda line: line.update(cut={"rows": "0" * 32}), "cut short"),
        (lambda line: line.update(cut={"principal": "0" * 32}), "cut short"),
        (lambda line: line.update(rows_kept=1001), "more than the 1,000 rows"),
        (lambda line: line.pop("row_attributes"), "lacks an entity"),
        (lambda line: line.update(row_attributes={"Doc": {"app": []}}), "do not fit"),
        (lambda line: line.update(rows=7), "does not have the form"),
    ],
)
async def test_what_an_undecidable_result_may_have_needed_is_not_unused(office, damage, why):
    await office.open(STAFF + READERS)
    apps = {"a": ["read", "write"], "b": ["read"]}
    await office.does("u", "hits", {"apps": ["a"]}, roles=["staff", "guest"], apps=apps)
    office.rewrite_log(lambda line: line["event"] == "result" and damage(line))
    report = await office.report("--unused")
    assert standings(report, "unused") == {"u": ["role guest", "entitlement write a"]}
    assert why in people(report)["u"]["cannot_tell"][-1]["why"]
    assert list(report["coverage"]["not_decided_again"].values()) == [1]
    assert policy_ids(report, "never_decided") == []


@pytest.mark.parametrize(
    ("today", "why"),
    [
        (policy("staff", "read", has("staff")), "do not allow"),
        (policy("staff", "pay", "context.input.amount > 0"), "lacks an entity, argument"),
    ],
)
async def test_a_call_that_todays_policies_cannot_allow_leaves_all_in_doubt(office, today, why):
    await office.open(STAFF)
    await office.does("u", "pay", roles=["staff", "guest"])
    (office.folder / "cedar" / "policies.cedar").write_text(today)
    report = await office.report("--unused")
    assert standings(report, "cannot_tell") == {"u": ["role guest", "role staff"]}
    assert why in next(iter(report["coverage"]["not_decided_again"]))
    assert list(report["coverage"]["other_policy_versions"].values()) == [1]


async def test_a_grant_that_spared_loading_an_entity_is_in_doubt(office):
    (office.folder / "apps.json").write_text('[{"id": "a", "is_open": true}]')
    app = {"attributes": {"is_open": "Bool"}, "source": {"file": "apps.json"}}
    entities = {"App": app, "Doc": {"attributes": {"app": "App"}}}
    rows = policy("leads", "row:view", has("lead")) + policy(
        "open", "row:view", "resource.app.is_open"
    )
    await office.open(STAFF + rows, entities=entities)
    await office.does("lead", "hits", {"apps": ["a"]}, roles=["staff", "lead"])
    await office.does("staff", "hits", {"apps": ["a"]}, roles=["staff", "guest"])
    report = await office.report("--unused")
    assert standings(report, "cannot_tell") == {"lead": ["role lead"], "staff": []}
    assert standings(report, "unused") == {"lead": [], "staff": ["role guest"]}


async def test_a_forbid_never_decided_only_if_it_could_have_left_no_trace(office):
    forbids = [
        policy("no-guests", "row:view", has("guest"), "forbid"),
        policy("not-b", "row:view", 'resource.app == App::"b"', "forbid"),
        policy("hides-pay", "pay", has("lead"), "forbid"),
        policy("large", "pay", "context.input.amount > 9", "forbid"),
    ]
    await office.open(STAFF + READERS + WRITERS + "".join(forbids))
    claims = {"roles": ["staff", "lead"], "apps": {"a": ["read", "write"]}}
    await office.site.user("u", **claims).tools()
    await office.does("u", "hits", {"apps": ["a"]}, **claims)
    report = await office.report("--unused")
    assert policy_ids(report, "decided") == ["hides-pay", "readers", "staff"]
    assert policy_ids(report, "cannot_tell") == ["not-b"]
    assert policy_ids(report, "never_decided") == ["large", "no-guests", "writers"]

    await office.does("guest", "hits", {"apps": ["a"]}, roles=["staff", "guest"])
    assert policy_ids(await office.report("--unused"), "cannot_tell") == ["no-guests", "not-b"]


async def test_someone_who_is_only_in_the_source_holds_everything_unused(office):
    rows = [
        {"id": "absent", "roles": ["billing"], "groups": ["g"]},
        {"id": "u", "roles": ["staff"]},
    ]
    (office.folder / "people.json").write_text(json.dumps(rows))
    await office.open(STAFF, tenant={"source": {"file": "people.json"}})
    await office.does("u", "read")
    report = await office.report("--unused")
    assert standings(report, "unused") == {
        "absent": ["role billing", "role staff", "group g"],
        "u": [],
    }
    assert people(report)["absent"]["tools"]["read"] == {"can": "yes", "calls": 0}


async def test_a_thousand_entitlements_and_repeated_lines_take_few_decisions(office, monkeypatch):
    (office.folder / "people.json").write_text(
        json.dumps([{"id": "u", "apps": {f"app-{n}": ["read", "write"] for n in range(500)}}])
    )
    await office.open(WRITERS, tenant={"source": {"file": "people.json"}})
    for number in (7, 300, 499) * 5:
        await office.does("u", "deploy", {"app": f"app-{number}"})
    assert office.site.audit("part")
    decisions, decide_again = [], uses.decide_again
    monkeypatch.setattr(
        uses, "decide_again", lambda *given: decisions.append(1) or decide_again(*given)
    )
    person = people(await office.report("--unused"))["u"]
    assert [grant["name"] for grant in person["needed"]] == ["app-300", "app-499", "app-7"]
    assert len(person["unused"]) == 997
    assert 0 < len(decisions) < 40


async def test_lines_that_differ_only_in_what_a_policy_reads_are_each_decided(office):
    minute = f"context.local.minute < 30 || {has('lead')}"
    named = f'resource == Doc::"doc-0" || {has("guest")}'
    await office.open(
        policy("early", "read", minute) + policy("hits", "hits") + policy("rows", "row:view", named)
    )
    for _ in range(2):
        await office.does("u", "read", roles=["lead", "guest"])
        await office.does("u", "hits", {"apps": ["a"]}, roles=["lead", "guest"])
    minutes, ids = iter(["10", "40"]), iter(["doc-0", "doc-1"])

    def vary(line):
        if line.get("tool") == "read":
            line["time"] = f"{line['time'][:14]}{next(minutes)}:00Z"
        if "rows" in line:
            line["rows"] = {"Doc": [next(ids)]}

    office.rewrite_log(vary)
    assert standings(await office.report("--unused"), "needed") == {
        "u": ["role guest", "role lead"]
    }


async def test_the_page_keeps_a_name_as_text_and_loads_nothing(office):
    await office.open(STAFF)
    name = '<script>alert("x")</script>\u202e'
    await office.does("u", "read", roles=["staff", "<img src=x>"], preferred_username=name)
    with office.log.open("a") as log:
        log.write("Traceback\n")
    assert (await office.run("--unused", "--html", office.folder / "page.html")).code == 0
    page = (office.folder / "page.html").read_text()
    assert "&lt;script&gt;" in page and "role &lt;img src=x&gt;" in page
    assert not any(text in page for text in ("<script", "<img", "\u202e", "href=", "url("))
    assert "default-src 'none'" in page and "1 line could not be read" in page
    assert (office.folder / "page.html").stat().st_mode & 0o077 == 0


async def test_odd_lines_stop_no_command(office, command):
    await office.open(STAFF + READERS)
    await office.does("u", "docs", {"apps": ["a"]}, roles=["staff"], apps={"a": ["read"]})
    await office.site.user("u").call("read")
    lines = [line | {"request_id": "r"} for line in office.site.audit()]
    fields = {"cut", "needs", "approvals", "approvals_needed", "fields_masked"}.union(*lines)
    values = (None, 1, "x\ud800", [[]], {"a": 1})
    times = ("2030-01-01t00:00:00z", "0001-01-01T00:00:00+05:00", "9999-12-31T23:59:59-05:00")
    changes = [{field: value} for field in sorted(fields) for value in values]
    changes += [{"time": time} for time in times]
    odd = [line | change for line in lines for change in changes]
    office.log.write_text("".join(json.dumps(line) + "\n" for line in odd))
    assert (await office.report("--unused"))["coverage"]["unreadable_lines"]
    await office.report("--tool", "docs")
    told = await asyncio.to_thread(command, "explain", office.site.config, "--request-id", "r")
    assert (told.code, told.err) == (1, "")


async def test_the_grid_tells_two_people_of_one_name_apart(office):
    await office.open(STAFF)
    for subject in ("u-1", "u-2"):
        await office.does(subject, "read", roles=["staff"], preferred_username="sam")
    await office.run("--unused", "--html", office.folder / "page.html")
    page = (office.folder / "page.html").read_text()
    grid = page.partition('<table class="grid">')[2].partition("</table>")[0]
    assert "sam<small>u-1</small>" in grid and "sam<small>u-2</small>" in grid


async def test_the_text_parts_the_kinds_and_marks_what_is_only_implied(office):
    scopes = {"catalog": {"admin": {"implies": ["mail", "pay"]}}}
    await office.open(STAFF + policy("guests", "pay", has("guest"), "forbid"), scopes=scopes)
    await office.does("u", "read", roles=["staff", "lead"], apps={"a": ["read"]}, scopes="admin")
    await office.does("v", "read", roles=["staff"], scopes="pay")
    text = (await office.run("--unused")).out
    assert "unused: role lead\n      unused: entitlement read on a (apps)\n      unused: sc" in text
    assert (
        "today: no ceiling\n"
        "      unused: scope admin, scope mail (only implied by admin) and scope pay\n"
    ) in text
    assert "A forbid may be worth keeping" in text
