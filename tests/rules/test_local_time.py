"""`context.local`: the time on the tenant's own clocks."""

import json
import time
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

from tests.harness import PERMIT_ALL
from tests.review.projects import ACME, project
from tests.servers import counting_server, forbid, permit

HOURS = "context.local.weekday <= 5 && context.local.hour >= 9 && context.local.hour < 17"
BERLIN = {"acme": ACME | {"timezone": "Europe/Berlin"}}


async def test_business_hours_follow_daylight_saving(modern_site):
    tenant = {"timezone": "Europe/Berlin", "max_token_age": "36500d"}
    await modern_site.start(counting_server("act")[0], permit("act", HOURS), tenant=tenant)
    user, allowed = modern_site.user(expires_in=50 * 365 * 86400), {}
    for moment in (
        "03-28T07:30",
        "03-28T08:00",
        "03-29T10:00",
        "03-31T06:59",
        "03-31T07:00",
        "03-31T15:00",
    ):
        modern_site.clock.offset = (
            datetime.fromisoformat(f"2070-{moment}:01Z").timestamp() - time.time()
        )
        allowed[moment] = (await user.call("act", {"app": "a", "port": 1})).ok
        assert await user.tools() == ["act"]
    assert [moment for moment in allowed if allowed[moment]] == ["03-28T08:00", "03-31T07:00"]


def test_cases_have_the_tenants_date(tmp_path, command):
    closed = 'context.local.date == "2026-12-24" && context.local.minute == 30'
    cases = """
callers: {ann: {claims: {}}}
cases:
  - {caller: ann, call: open_port, arguments: {port: 1}, at: "2026-12-23T23:30:00Z", expect: deny}
  - {caller: ann, call: open_port, arguments: {port: 1}, at: "2026-12-24T23:30:00Z", expect: allow}
"""
    assert (
        command(
            "test",
            project(
                tmp_path, PERMIT_ALL + forbid("open_port", closed), cases=cases, tenants=BERLIN
            ),
        ).code
        == 0
    )


@pytest.mark.parametrize("zone", ["Europe/Berlim", "localtime", "../../etc/passwd", "+02:00"])
def test_what_is_no_zone_is_named(tmp_path, command, zone):
    outcome = command(
        "check", project(tmp_path, PERMIT_ALL, tenants={"acme": ACME | {"timezone": zone}})
    )
    assert (outcome.code, "is not an IANA time zone" in outcome.out + outcome.err) == (2, True)


@pytest.mark.parametrize(
    ("wider", "in_berlin"),
    [
        (HOURS.replace("< 17", "< 18"), lambda local: local.hour == 17 and local.isoweekday() <= 5),
        (HOURS.replace("<= 5", "<= 6"), lambda local: local.isoweekday() == 6),
        (
            f'{HOURS} || context.local.date == "2030-07-06"',
            lambda local: str(local.date()) == "2030-07-06",
        ),
        (
            f'{HOURS} || context.local.date like "*-12-24" && context.local.weekday == 7',
            lambda local: (local.day, local.isoweekday()) == (24, 7),
        ),
    ],
    ids=["hour", "weekday", "date", "pattern"],
)
def test_diff_gives_a_real_time_for_a_change(tmp_path, command, wider, in_berlin):
    sides = [
        project(tmp_path / name, permit("open_port", hours), tenants=BERLIN)
        for name, hours in (("old", HOURS), ("new", wider))
    ]
    change = json.loads(command("diff", *sides, "--json").out)["newly_allowed"][0]
    assert in_berlin(datetime.fromisoformat(change["time"]).astimezone(ZoneInfo("Europe/Berlin")))


def test_diff_proves_equal_hours_and_names_another_zone(tmp_path, command):
    old = project(tmp_path / "old", permit("open_port", HOURS), tenants=BERLIN)
    same = project(
        tmp_path / "same",
        permit("open_port", HOURS.replace("<= 5", "!= 6 && context.local.weekday != 7")),
        tenants=BERLIN,
    )
    assert command("diff", old, same).code == 0
    moved = command("diff", old, project(tmp_path / "moved", permit("open_port", HOURS)))
    assert (moved.code, "tenants.acme.timezone" in moved.out) == (1, True)
