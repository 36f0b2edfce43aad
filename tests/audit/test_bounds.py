"""No line is longer than the bound, and nothing that is cut from one is lost."""

import json
import os
import random

import pytest

from relayauth.audit import parts
from relayauth.audit.fields import LINE_BYTES, Fields, id_of
from relayauth.audit.log import AuditLog
from relayauth.audit.reading import read_events
from tests.servers import MAPPING, MODEL, ON_APPLICATION, counting_server, permit

MANY = {f"application-{number}": ["read", "write"] for number in range(1000)}


def events_in(*paths):
    return list(read_events(paths, []))


def random_value(rng, depth=0):
    size = rng.choice([0, 1, 20, 3000]) if depth < 2 else rng.choice([0, 3])
    kind = rng.choice(["text", "list", "object"]) if depth < 3 else "text"
    if kind == "text":
        return rng.choice(['"', "\\", "x", "\U0001f600", "\n"]) * size * rng.choice([1, 4])
    items = [random_value(rng, depth + 1) for _ in range(min(size, 4))] * (size // 1000 + 1)
    if kind == "list":
        return items
    return {f"{number}" + "k" * rng.choice([0, 900]): item for number, item in enumerate(items)}


@pytest.mark.parametrize("seed", range(2))
def test_any_values_fit_in_the_bound_and_are_read_back_whole(tmp_path, seed):
    rng, log, written = random.Random(seed), AuditLog(tmp_path / "log"), []
    for _ in range(5):
        groups = [{f"s{group}{n}": random_value(rng) for n in range(6)} for group in range(4)]
        own = {f"own{number}": random_value(rng) for number in range(20)}
        log.record("test", *map(Fields, groups), **own)
        written.append({name: value for group in (own, *groups) for name, value in group.items()})
    log.close()
    assert max(map(len, (tmp_path / "log").read_bytes().splitlines())) <= LINE_BYTES
    for event, values in zip(events_in(tmp_path / "log"), written, strict=True):
        assert {name: event[name] for name in values} == values
        assert "cut" not in event


def test_a_long_value_is_written_once_and_again_in_each_new_file(tmp_path, monkeypatch):
    path, value = tmp_path / "log", "x" * 20_000
    log = AuditLog(path)

    def parts_after(count):
        for _ in range(count):
            log.record("test", value=value)
        assert {event["value"] for event in events_in(path)} == {value}
        return path.read_text().count('"event":"part"')

    assert parts_after(5) == 3
    path.rename(tmp_path / "log.1")
    assert parts_after(2) == 3
    os.truncate(path, 0)
    assert parts_after(2) == 3
    monkeypatch.setattr(parts, "_REPEAT_AFTER_BYTES", 10_000)
    assert parts_after(1) == 6
    log.close()


@pytest.mark.parametrize("damage", ["missing", "changed"])
def test_a_value_whose_parts_are_not_sound_stays_marked_as_cut(tmp_path, damage):
    log = AuditLog(path := tmp_path / "log")
    log.record("test", value="x" * 20_000)
    log.close()
    first, *others = path.read_text().splitlines(keepends=True)
    path.write_text(
        "".join(others if damage == "missing" else [first.replace("xx", "yy"), *others])
    )
    (event,) = events_in(path)
    assert (list(event["cut"]), event["value"]) == (["value"], "x" * 256 + "...")


async def test_a_batch_for_a_user_with_many_entitlements_writes_them_once(modern_site):
    policy = permit("act", "principal.applications.write.contains(resource)")
    user = {"id": "user-1", "roles": ["developer"], "entitlements": {"applications": MANY}}
    (modern_site.folder / "users.json").write_text(json.dumps([user]))
    site = await modern_site.start(
        counting_server()[0],
        policy,
        tenant={**MAPPING, "source": {"file": "users.json"}},
        tools={"act": ON_APPLICATION},
        decisions={"scope": "decide"},
        **MODEL,
    )
    body = {
        "subject": {"type": "user", "id": "user-1"},
        "action": {"name": "act"},
        "evaluations": [{"resource": {"type": "Application", "id": name}} for name in MANY],
    }
    headers = {"Authorization": f"Bearer {site.token('service', scopes='decide')}"}
    reply = await site.http.post(f"{site.origin}/access/v1/evaluations", json=body, headers=headers)
    assert reply.status_code == 200, reply.text
    assert reply.json()["evaluations"] == [{"decision": True}] * 1000
    assert (site.folder / "audit.jsonl").stat().st_size < 1_000_000

    # A reader that knows nothing of `cut` finds a principal whose entitlements are unknown.
    short = site.audit("decision")[-1]["principal"]
    assert (short["roles"], short["entitlements"]) == (
        ["developer", "viewer"],
        {"applications": {}},
    )
    assert "entitlements.applications" in short["incomplete"]
    whole = events_in(site.folder / "audit.jsonl")[-1]["principal"]
    assert json.dumps(whole["entitlements"]) == json.dumps({"applications": MANY})


def test_parts_that_are_not_json_leave_the_value_cut(tmp_path):
    log, id_ = AuditLog(path := tmp_path / "log"), id_of("not JSON")
    log.record("part", outcome="written", id=id_, part=1, parts=1, text="not JSON")
    log.record("test", value="short", cut={"value": id_})
    log.close()
    assert [(event["value"], event["cut"]) for event in events_in(path)] == [
        ("short", {"value": id_})
    ]


def test_a_call_whose_arguments_stay_cut_may_concern_any_record(tmp_path, command):
    log, ids = AuditLog(path := tmp_path / "log"), [f"id-{number}" for number in range(2000)]
    log.record("call", outcome="allow", request_id="1f", resource='Doc::"id-0"', input={"ids": ids})
    log.close()
    path.write_text(path.read_text().splitlines(keepends=True)[-1])
    assert "1f" in command("audit", "--file", path, "--resource", "id-900").err
