import json

import pytest

from tests.review.access.reports import has, people, policy, verdicts
from tests.review.projects import ACME, GLOBEX, project

STAFF = policy("staff", "read docs", has("staff"))


def words(report, step="call"):
    return [rule["words"] for rule in report["tenants"][0]["rules"][step]]


async def test_roles_that_live_only_in_the_provider_are_as_last_seen(office):
    await office.open(
        STAFF + policy("guests", "read", f"{has('guest')} && !({has('lead')})", "forbid")
    )
    await office.does("1", "read", roles=["billing"], preferred_username="implied")
    await office.does("2", "read", roles=["staff"], preferred_username="demoted")
    await office.site.user("2", roles=["staff", "guest"]).call("read")
    await office.site.user("3", roles=["staff"], preferred_username="only-listed").tools()
    report = await office.report("--tool", "read")
    assert verdicts(report) == {"demoted": "no", "implied": "yes", "only-listed": "cannot tell"}
    assert people(report)["demoted"]["why"] == "forbidden by guests"
    assert words(report) == [
        "if the caller has role staff (which comes with role billing)",
        "if the caller has role guest, unless the caller has role lead",
    ]
    text = (await office.run("--tool", "read")).out
    assert "as last seen in the log, 20" in text and 'tenant "acme" has no source' in text


async def test_a_source_that_lacks_the_roles_is_combined_with_the_log(office):
    rows = [
        {"id": "both", "groups": ["day"]},
        {"id": "never-seen", "groups": ["day"]},
        {"id": "wrong-group", "groups": ["night"]},
    ]
    (office.folder / "people.json").write_text(json.dumps(rows))
    day = policy("day", "read", f'{has("staff")} && principal in Group::"day"')
    await office.open(day, tenant={"source": {"file": "people.json"}})
    await office.does("both", "read", roles=["staff"])
    await office.does("no-row", "read", roles=["staff"], groups=["day"])
    report = await office.report("--tool", "read")
    assert verdicts(report) == {
        "both": "yes",
        "never-seen": "cannot tell",
        "no-row": "yes",
        "wrong-group": "no",
    }
    text = (await office.run("--tool", "read")).out
    assert "groups from the tenant's source; roles and entitlements.apps as last seen" in text
    assert "never-seen: their roles are not known" in text
    assert "the tenant's source does not have them" in text


@pytest.mark.parametrize(
    ("roles", "seen", "never_seen"),
    [
        ("[roles, extra][]", "yes", "cannot tell"),
        ("roles || extra", "yes", "cannot tell"),
        ("extra || roles", "no", "no"),
        ("not_null(extra, roles)", "no", "no"),
    ],
)
async def test_a_token_may_add_to_what_the_source_gives(office, roles, seen, never_seen):
    rows = [{"id": subject, "extra": ["guest"]} for subject in ("seen", "never-seen")]
    (office.folder / "people.json").write_text(json.dumps(rows))
    claims = {"roles": roles, "entitlements": {"apps": "apps"}}
    await office.open(STAFF, tenant={"source": {"file": "people.json"}, "claims": claims})
    assert (await office.site.user("seen", roles=["staff"]).call("read")).ok == (seen == "yes")
    report = await office.report("--tool", "read")
    assert verdicts(report) == {"seen": seen, "never-seen": never_seen}


async def test_an_unknown_claim_that_a_forbid_tests_is_not_a_no(office):
    await office.open(STAFF + policy("barred", "read", 'principal in Group::"barred"', "forbid"))
    for subject, roles in (("staff", ["staff"]), ("guest", ["guest"])):
        await office.site.user(subject, roles=roles, _claim_names={"groups": "src1"}).call("read")
    assert verdicts(await office.report("--tool", "read")) == {
        "guest": "no",
        "staff": "cannot tell",
    }


async def test_what_only_the_last_token_lacked_does_not_count_against_the_person(office):
    strong = 'context.token has amr && context.token.amr.contains("mfa")'
    tools = {"read": {"scopes": "r"}}
    await office.open(STAFF + policy("strong", "read", f"!({strong})", "forbid"), tools=tools)
    await office.site.user("weak", roles=["staff"], scopes="r", amr=["pwd"]).call("read")
    await office.site.user("narrow", roles=["staff"], amr=["mfa"]).call("read")
    report = await office.report("--tool", "read")
    assert verdicts(report) == {"narrow": "yes", "weak": "yes"}
    assert people(report)["narrow"]["last_token"] == "it lacks scope r"
    assert people(report)["weak"]["last_token"].endswith("forbidden by strong")
    assert words(report)[1] == "unless token.amr includes mfa"
    assert report["tenants"][0]["gates"] == ["The token needs scope r."]


async def test_entitlements_are_answered_for_one_resource(office):
    await office.open(policy("writers", "deploy", "resource in principal.apps.write"))
    await office.does("on-a", "deploy", {"app": "a"}, apps={"a": ["write"], "b": ["read"]})
    await office.does("on-b", "deploy", {"app": "b"}, apps={"b": ["write"]})
    anywhere = await office.report("--tool", "deploy")
    assert words(anywhere) == ["if the caller has write on the resource (in apps)"]
    assert people(anywhere)["on-a"]["steps"]["call"]["limits"] == ["on a"]
    on_b = await office.report("--tool", "deploy", "--resource", 'App::"b"')
    assert words(on_b) == ["if the caller has write on b (in apps)"]
    assert verdicts(on_b) == {"on-a": "no", "on-b": "yes"}


async def test_a_row_is_loaded_with_all_that_it_leads_to(office):
    docs = [{"id": "d", "app": "a"}, {"id": "orphan", "app": "gone"}]
    (office.folder / "docs.json").write_text(json.dumps(docs))
    (office.folder / "apps.json").write_text('[{"id": "a", "owner": "owner"}]')
    entities = {
        "App": {"attributes": {"owner": "String"}, "source": {"file": "apps.json"}},
        "Doc": {"attributes": {"app": "App"}, "source": {"file": "docs.json"}},
    }
    owners = policy("owners", "row:view", "resource.app.owner == principal.subject")
    await office.open(STAFF + owners + policy("leads", "row:view", has("lead")), entities=entities)
    for subject, roles in {
        "owner": ["staff"],
        "other": ["staff"],
        "lead": ["staff", "lead"],
        "outsider": ["lead"],
    }.items():
        await office.site.user(subject, roles=roles).call("read")
    report = await office.report("--tool", "docs", "--resource", "d")
    assert verdicts(report) == {"lead": "yes", "other": "no", "outsider": "no", "owner": "yes"}
    assert report["tenants"][0]["attributes"] == {"app": "a"}
    orphan = verdicts(await office.report("--tool", "docs", "--resource", "orphan"))
    assert (orphan["lead"], orphan["owner"]) == ("yes", "cannot tell")
    absent = await office.run("--tool", "docs", "--resource", "x")
    assert (absent.code, absent.err) == (2, 'the source of Doc has no "x" for tenant "acme"\n')


def test_each_tenant_has_its_own_rules_and_people_and_needs_no_log(tmp_path, command):
    groups = [{"id": "ops"}, {"id": "night", "parent": "ops"}]
    (tmp_path / "groups.json").write_text(json.dumps(groups))
    tenants = {}
    for name, tenant in {"acme": ACME, "globex": GLOBEX}.items():
        row = {"id": "1", "preferred_username": f"{name}-1", "roles": [], "groups": ["night"]}
        (tmp_path / f"{name}.json").write_text(json.dumps([row]))
        tenants[name] = tenant | {"source": {"file": f"{name}.json"}}
    group = {
        "attributes": {"parent": "Group?"},
        "parents": "parent",
        "source": {"file": "groups.json"},
    }
    policies = {"tenants/acme/ops.cedar": policy("ops", "open_port", 'principal in Group::"ops"')}
    config = project(tmp_path, policies, tenants=tenants, entities={"Group": group}, tools={})
    report = json.loads(command("access", config, "--tool", "open_port", "--json").out)
    assert verdicts(report) == {"acme-1": "yes", "globex-1": "no"}
    assert words(report) == ["if the caller is in group ops (which comes with group night)"]
    text = command("access", config, "--tool", "open_port", "--tenant", "globex").out
    assert "No policy permits it." in text and "No audit log was read" in text
    assert "acme" not in text


def test_a_source_that_cannot_be_asked_is_named(tmp_path, command):
    tenant = ACME | {"source": {"sql": "${PEOPLE_DATABASE}", "table": "people"}}
    outcome = command("access", project(tmp_path, tenants={"acme": tenant}), "--tool", "open_port")
    assert 'the source of tenant "acme" names a variable that is not set' in outcome.out


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ([], "give one of --tool NAME and --unused"),
        (["--tool", "open_port", "--unused"], "give one of"),
        (["--tool", ""], "an option is empty"),
        (["--tool", "open_prot"], 'did you mean "open_port"'),
        (["--tool", "open_port", "--resource", "1"], "neither a `resource` nor `rows`"),
        (["--tool", "open_port", "--html", "page.html"], "--html goes with --unused"),
        (["--tool", "open_port", "--file", "absent.jsonl"], "cannot be read"),
        (["--unused", "--resource", "1"], "--resource goes with --tool"),
        (["--unused", "--tenant", "acne"], 'there is no tenant "acne"'),
        (["--unused", "--html", "absent/page.html"], "there is no folder absent"),
        (["--unused", "--file", "cedar"], "is not a regular file"),
        (["--unused", "--file", "server.py"], "that are not audit events"),
        (["--unused"], "goes to standard error"),
    ],
)
def test_bad_input_is_named(tmp_path, command, monkeypatch, arguments, said):
    monkeypatch.chdir(tmp_path)
    outcome = command("access", project(tmp_path), *arguments)
    assert (outcome.code, outcome.out) == (2, "") and said in outcome.err


async def test_a_person_whom_no_permit_fits_is_told_the_one_thing_that_they_lack(office):
    (office.folder / "groups.json").write_text('[{"id": "ops"}, {"id": "night", "parent": "ops"}]')
    (office.folder / "apps.json").write_text('[{"id": "a", "team": "night"}]')
    group = {"attributes": {"parent": "Group?"}, "parents": "parent"}
    entities = {
        "Group": group | {"source": {"file": "groups.json"}},
        "App": {"attributes": {"team": "Group"}, "source": {"file": "apps.json"}},
        "Doc": {},
    }
    teams = policy("teams", "deploy", f"{has('staff')} && resource.team in principal.groups")
    await office.open(teams, entities=entities)
    for subject, roles, groups in (
        ("both", ["staff"], ["ops"]),
        ("no-group", ["staff"], []),
        ("no-role", [], ["ops"]),
        ("neither", [], []),
    ):
        await office.site.user(subject, roles=roles, groups=groups).call("read")
    text = (await office.run("--tool", "deploy")).out
    assert "both: only if team is in ops (or any group below it)\n" in text
    assert "no-group: no permit applies; it would take a group (they have none)\n" in text
    assert "no-role: no permit applies; it would take role staff\n" in text
    assert "neither: no permit applies\n" in text
    on_a = people(await office.report("--tool", "deploy", "--resource", "a"))
    assert on_a["no-group"]["would_take"] == ["group night", "group ops"]


async def test_a_rule_says_what_its_history_is_and_brackets_its_alternatives(office):
    history = {
        "paid": {"of": "pay", "sum": "input.amount", "within": "24h"},
        "reads": {"of": "read", "succeeded": True, "per": [], "within": "7d"},
    }
    condition = (
        'principal in [Role::"guest", Role::"lead"] && context.history.paid < 9'
        " && context.history.reads < 3"
    )
    await office.open(policy("budget", "pay", condition), history=history)
    text = (await office.run("--tool", "pay")).out
    assert "if (the caller has role guest or the caller has role lead) and history.paid" in text
    assert (
        "history.paid is the sum of input.amount over calls of pay, for each person, "
        "in the last 24h; this call is included"
    ) in text
    assert "succeeded, for the whole tenant, in the last 7d; this call is not included" in text


async def test_nobody_is_said_to_see_a_field_of_rows_that_they_do_not_see(office):
    await office.open(STAFF + policy("rows", "row:view", has("lead")) + policy("all", "field:view"))
    await office.does("u", "read", roles=["staff"])
    assert "does not see Doc; does not see Doc.secret" in (await office.run("--tool", "docs")).out
