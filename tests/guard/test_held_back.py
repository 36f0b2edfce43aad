"""A fault in one tenant's files holds back that tenant alone."""

import gc
import json
import os
import re
import shutil
import weakref
from itertools import count

import pytest

from relayauth import RelayAuth
from relayauth.config.files import read_config
from relayauth.decisions.names import names_of
from relayauth.errors import ConfigError, Finding
from relayauth.guard.reload.compiling import Compiler
from relayauth.guard.reload.holding import Selector
from relayauth.guard.reload.stamps import changed_owners, stamps_of
from relayauth.sources import file as file_sources
from tests.harness import PERMIT_ALL, RESOURCE, ROOT, eventually, write_project
from tests.servers import counting_server, forbid, permit

OWN = "cedar/tenants/globex"
NO_OTHER = 'forbid (principal, action == Action::"other", resource);\n'
EMERGENCY = 'forbid (principal, action == Action::"risky", resource);\n'


class TwoTenants:
    """All may call anything, but for globex's own forbid on `other`."""

    def __init__(self, site):
        self.site, self.folder = site, site.folder
        self.globex = f"issuer: globex\njwks_uri: {site.provider.issuer}/jwks\n"
        self.write("tenants/acme.yaml", f"issuer: {site.provider.issuer}")
        self.write("tenants/globex.yaml", self.globex + "source: {file: ../users.csv}")
        self.write("users.csv", "id,roles\nuser-1,admin\n")
        self.write(f"{OWN}/own.cedar", NO_OTHER)

    def write(self, name, text):
        (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
        (self.folder / name).write_text(text)

    async def start(self, server=None, policies=PERMIT_ALL, **config):
        server = server or counting_server("act", "other", "risky")[0]
        await self.site.start(server, policies, **{"tenants": "tenants", **config})
        self.users = [self.site.user(), self.site.user(iss="globex")]

    async def reload(self):
        return await self.site.installed.lifecycle.reload()

    async def tools(self):
        """Of acme and of globex; or the status, where there is no list."""
        statuses = [(await user.request("tools/list")).status for user in self.users]
        return [
            await user.tools() if status == 200 else status
            for user, status in zip(self.users, statuses, strict=True)
        ]

    def states(self):
        return [(line["tenant"], line["outcome"]) for line in self.site.audit("tenant")]


@pytest.fixture
def two(modern_site):
    return TwoTenants(modern_site)


def lose_the_folder(two):
    shutil.rmtree(two.folder / OWN)
    (two.folder / OWN).symlink_to("nowhere")


FAULTS = {
    "nested past the limit of 32": lambda two: two.write(f"{OWN}/{'a/' * 40}a.cedar", ""),
    'there is no action "atc"': lambda two: two.write(f"{OWN}/own.cedar", permit("atc")),
    "own.cedar:1: ": lambda two: two.write(f"{OWN}/own.cedar", "forbid ("),
    "is not utf-8": lambda two: (two.folder / OWN / "own.cedar").write_bytes(b"ab\xff"),
    "this link leads nowhere": lose_the_folder,
    "a.cedar: cannot be read": lambda two: (two.folder / OWN / "a.cedar").symlink_to("nowhere"),
    "is not a regular file": lambda two: os.mkfifo(two.folder / OWN / "pipe.cedar"),
    "not valid YAML": lambda two: two.write("tenants/globex.yaml", "issuer: ["),
    "isuer": lambda two: two.write("tenants/globex.yaml", "isuer: globex"),
    "UNSET_SECRET is not set": lambda two: two.write(
        "tenants/globex.yaml", two.globex + "client_id: a\nclient_secret: ${UNSET_SECRET}"
    ),
    "ca_file: there is no file": lambda two: two.write(
        "tenants/globex.yaml", two.globex + "ca_file: " + "x" * 300
    ),
    'source.file: there is no "': lambda two: two.write(
        "tenants/globex.yaml", two.globex + f"source: {{file: {'x' * 300}}}"
    ),
    "a bad escape": lambda two: two.write("tenants/globex.yaml", r'issuer: "\UFFFFFFFF"'),
    "is for the same tenant": lambda two: two.write("tenants/globex.yml", two.globex),
    "not valid JSON": lambda two: (
        two.write("users.json", "[{"),
        two.write("tenants/globex.yaml", two.globex + "source: {file: ../users.json}"),
    ),
    "source.file: there is no": lambda two: (two.folder / "users.csv").unlink(),
}


@pytest.mark.parametrize("message", FAULTS)
async def test_a_tenant_keeps_its_last_good_files_under_new_shared_policies(two, caplog, message):
    await two.start()
    assert await two.tools() == [["act", "other", "risky"], ["act", "risky"]]
    FAULTS[message](two)
    two.write("cedar/zz-emergency.cedar", EMERGENCY)
    assert await two.reload()
    assert await two.tools() == [["act", "other"], ["act"]]
    assert two.states() == [("globex", "last_good")]
    assert message in two.site.audit("tenant")[0]["detail"]
    assert 'tenant "globex" is held back, and keeps its last good files' in caplog.text


@pytest.mark.parametrize("message", FAULTS)
async def test_at_start_up_a_broken_tenant_gets_503(two, message):
    FAULTS[message](two)
    await two.start()
    assert await two.tools() == [["act", "other", "risky"], 503]
    assert two.states() == [("globex", "unavailable")]
    assert message in two.site.audit("tenant")[0]["detail"]
    assert (await two.users[1].call("act")).headers["retry-after"]


@pytest.mark.slow
@pytest.mark.parametrize("message", ["a.cedar: cannot be read", "source.file: there is no"])
async def test_changes_are_noticed_beside_a_fault_and_mending_it_ends_the_hold(two, message):
    FAULTS[message](two)
    await two.start()
    two.write("cedar/zz-emergency.cedar", EMERGENCY)
    await eventually(lambda: two.site.audit("reload"))
    assert await two.tools() == [["act", "other"], 503]
    (two.folder / OWN / "a.cedar").unlink(missing_ok=True)
    two.write("users.csv", "id,roles\n")
    await eventually(lambda: ("globex", "current") in two.states())
    assert await two.tools() == [["act", "other"], ["act"]]


async def test_a_tenants_broken_policies_stop_no_change_of_its_config_or_users(two):
    await two.start(policies=PERMIT_ALL + 'forbid (principal in Role::"barred", action, resource);')
    two.write(f"{OWN}/own.cedar", "forbid (")
    assert await two.reload() and (await two.tools())[1] == ["act", "risky"]
    two.write("users.csv", "id,roles\nuser-1,barred\n")
    assert await two.reload() and (await two.tools())[1] == []
    two.write("tenants/globex.yaml", two.globex.replace("issuer: globex", "issuer: another"))
    assert await two.reload() and (await two.tools())[1] == 401
    assert await two.site.user(iss="another").tools() == ["act", "risky"]


async def test_a_failure_to_look_at_the_files_does_not_end_the_watch(two, monkeypatch, caplog):
    await two.start()
    with monkeypatch.context() as patch:
        patch.setattr("relayauth.guard.lifecycle.stamps_of", None)
        await eventually(lambda: "cannot be watched" in caplog.text)
    two.write("cedar/emergency.cedar", EMERGENCY)
    await eventually(lambda: two.site.audit("reload"))
    assert await two.tools() == [["act", "other"], ["act"]]


async def test_last_good_files_that_no_longer_validate_give_503(two):
    two.write(f"{OWN}/own.cedar", forbid("other", "principal has team && principal.team == 1"))
    await two.start(principal={"attributes": {"team": "Long?"}})
    assert (await two.users[1].call("act")).ok  # its token is now in the cache
    config = json.loads(two.site.config.read_text())
    two.site.config.write_text(json.dumps(config | {"principal": {}}))
    assert await two.reload()
    assert await two.tools() == [["act", "other", "risky"], 503]


async def test_a_new_tenant_in_the_main_file_whose_secret_is_unset_stops_no_reload(two):
    shutil.rmtree(two.folder / OWN)
    acme = {"issuer": two.site.provider.issuer}
    await two.start(tenants={"acme": acme})
    assert (await two.tools())[1] == 401
    config = json.loads(two.site.config.read_text())
    config["tenants"]["globex"] = {"issuer": "globex", "client_secret": "${UNSET_SECRET}"}
    two.site.config.write_text(json.dumps(config))
    two.write("cedar/emergency.cedar", EMERGENCY)
    assert await two.reload()
    assert await two.tools() == [["act", "other"], 503]


async def test_a_tenant_that_takes_anothers_issuer_is_never_served_in_its_place(two):
    await two.start()
    two.write("tenants/aardvark.yaml", two.globex)
    assert await two.reload()
    assert two.states() == [("aardvark", "unavailable")]
    assert (await two.tools())[1] == ["act", "risky"]
    two.write(f"{OWN}/more.cedar", EMERGENCY)
    assert await two.reload()
    assert (await two.tools())[1] == ["act"]


async def test_a_tenants_file_that_is_missing_while_it_is_replaced_removes_no_tenant(two):
    await two.start()
    (two.folder / "tenants/globex.yaml").unlink()
    assert await two.site.installed.lifecycle.reload(being_written={"globex"})
    assert (await two.tools())[1] == ["act", "risky"]


async def test_a_source_file_of_two_tenants_is_watched_for_both(two):
    two.write("tenants/acme.yaml", "issuer: https://a.example\nsource: {file: ../users.csv}")
    await two.start()
    before = stamps_of(settings := two.site.installed.runtime.settings, ())
    two.write("users.csv", "id,roles\n")
    assert changed_owners(before, stamps_of(settings, ())) == {"acme", "globex"}


async def test_what_may_be_a_broken_tenants_is_not_given_to_another(two):
    own = "\nverify: userinfo\nsource: {file: ../users.csv}"
    two.write("tenants/acme.yaml", f"issuer: {two.site.provider.issuer}{own}")
    two.write("tenants/globex.yaml", f"issuer: globex\ntimeout: soon{own}")
    await two.start(decisions={"scope": "ask"})
    assert (await two.site.wire("an-opaque-token").call("act")).status == 503
    assert two.site.provider.requests["/userinfo"] == 0
    assert names_of(two.site.installed.runtime.version.engine).sharing == {"acme"}


@pytest.mark.parametrize("more", ["", "timeout: soon"])
async def test_at_start_up_two_tenants_with_one_issuer_both_get_503(two, more):
    two.write("tenants/aardvark.yaml", two.globex)
    two.write("tenants/globex.yaml", two.globex + more)
    await two.start()
    assert await two.tools() == [["act", "other", "risky"], 503]


@pytest.mark.parametrize("culprits", ["a", "d", "g", "bf"])
async def test_a_fault_that_tenants_bring_about_in_a_shared_file_is_theirs(tmp_path, culprits):
    config = {"tenants": {name: {} for name in "abcdefg"}}
    selector = Selector(read_config(write_project(tmp_path, config)), [], None, ())

    async def faults_of(selection):
        is_caused = not selection.in_state("current").isdisjoint(culprits)
        return [Finding("shared.cedar", 1, "it does not fit")] if is_caused else []

    selection = await selector.select(faults_of)
    assert selection.in_state("unavailable") == selector.faults.keys() == set(culprits)


async def test_a_shared_fault_changes_nothing_and_blames_no_tenant(two):
    await two.start()
    two.write(f"{OWN}/own.cedar", "")
    two.write("cedar/typo.cedar", permit("atc"))
    assert not await two.reload()
    assert (await two.tools())[1] == ["act", "risky"]
    assert two.states() == []


async def test_a_folder_for_no_tenant_stops_everyone_as_it_may_hold_anyones_forbids(two):
    (two.folder / OWN).rename(two.folder / "cedar/tenants/globx")
    with pytest.raises(ConfigError, match='there is no tenant "globx"'):
        RelayAuth.from_file(write_project(two.folder, {"resource": RESOURCE, "tenants": "tenants"}))


def test_start_up_fails_only_if_no_tenant_is_left_and_check_always_does(two, command):
    two.write("server.py", "from fastmcp import FastMCP\nmcp = FastMCP()\n")
    config = {"resource": RESOURCE, "tenants": "tenants", "server": "server.py:mcp"}
    path = write_project(two.folder, config)
    two.write(f"{OWN}/own.cedar", "")
    two.write("tenants/globex.yaml", "isuer: globex")
    RelayAuth.from_file(path)
    assert command("check", path).code != 0
    assert command("revoke", path, "--tenant", "acme", "--subject", "user-1").code == 0
    assert "isuer" in command("revoke", path, "--subject", "user-1").err
    two.write("cedar/tenants/acme/own.cedar", "forbid (")
    with pytest.raises(ConfigError, match=r"(?s)own\.cedar.*isuer"):
        RelayAuth.from_file(path)


async def test_a_tenant_whose_files_never_lie_still_delays_no_shared_forbid(two, monkeypatch):
    await two.start()
    compile_, edits = Compiler.compile, count()

    async def with_an_edit(*arguments):
        two.write(f"{OWN}/own.cedar", "// its forbid is not written yet" + " " * next(edits))
        return await compile_(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(Compiler, "compile", with_an_edit)
        two.write("cedar/emergency.cedar", EMERGENCY)
        assert await two.reload()
        assert await two.tools() == [["act", "other"], ["act"]]
    await eventually(lambda: ("globex", "current") in two.states())
    assert (await two.tools())[1] == ["act", "other"]


async def test_a_logout_is_recorded_while_its_tenant_gets_503(two):
    two.write(f"{OWN}/own.cedar", "forbid (")
    await two.start()
    site = two.site
    claims = {"iss": "globex", "aud": site.resource, "iat": int(site.clock()) + 1, "jti": "1"}
    claims |= {
        "sub": "user-1",
        "events": {"http://schemas.openid.net/event/backchannel-logout": {}},
    }
    form = {"logout_token": site.provider._sign(claims, "logout+jwt")}
    assert (await site.http.post(f"{site.origin}/events/logout", data=form)).status_code == 200
    two.write(f"{OWN}/own.cedar", "")
    assert await two.reload()
    assert (await two.tools())[1] == 401


@pytest.mark.slow
async def test_a_file_is_read_again_only_if_it_changed_and_its_old_rows_are_freed(two, monkeypatch):
    read, times = file_sources.read_csv, []
    monkeypatch.setattr(file_sources, "read_csv", lambda *a, **k: times.append(read(*a, **k)))
    await two.start()
    two.write("cedar/emergency.cedar", EMERGENCY)
    assert await two.reload()
    assert len(times) == 1
    copies, versions = [], []
    for number in range(5):
        two.write("users.csv", f"id,roles\nuser-1,role-{number}\n")
        assert await two.reload()
        assert (await two.site.user(iss="globex", jti=str(number)).call("act")).ok
        versions.append(weakref.ref(two.site.installed.runtime.version))
        copies.append(weakref.ref(versions[-1]().tenants.named("globex").source.rows))

    def still_held():
        gc.collect()
        return sum(one() is not None for one in (*copies[1:-1], *versions[1:-1]))

    # A request stays in the context of its connection's keep-alive timer, for some seconds.
    await eventually(lambda: still_held() == 0)
    assert copies[-1]() is not None


def test_the_manuals_ceiling_is_proved_and_holds_whatever_a_tenant_permits(two, command):
    page = (ROOT / "docs/reference/isolation.md").read_text()
    samples = dict(re.findall(r"^```(cedar|yaml)\n(.*?)^```", page, re.DOTALL | re.MULTILINE))
    server = "from fastmcp import FastMCP\nmcp = FastMCP()\n@mcp.tool\ndef refund(amount: int): ..."
    two.write("server.py", server)
    two.write(f"{OWN}/own.cedar", PERMIT_ALL)
    two.write("cedar/ceiling.test.yaml", samples["yaml"])
    config = {"resource": RESOURCE, "tenants": "tenants", "server": "server.py:mcp"}
    proved = command("test", write_project(two.folder, config, samples["cedar"]))
    assert proved.code == 0
    assert "1 of 1 invariant" in proved.out
    assert "broken by refund" in command("test", write_project(two.folder, config, "")).out
