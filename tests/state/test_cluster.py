"""State in a real Redis Cluster: where keys go, and what happens when slots and nodes move."""

import asyncio
from contextlib import AsyncExitStack, ExitStack, suppress

import pytest
from redis.asyncio import Redis
from redis.exceptions import ConnectionError as RedisConnectionError

from relayauth.config.load import load_settings
from relayauth.config.state import cluster_of, with_address
from relayauth.errors import ConfigError, UnavailableError
from relayauth.identity.revocation import Address, Revocations
from relayauth.state import open_store
from relayauth.store_keys import key_of, tenant_in
from relayauth.windows import Step, Window, use_one
from tests.harness import RESOURCE, Clock, eventually, free_port, write_project
from tests.history.shop import CAP, REFUNDED, shop
from tests.state.redis_cluster import CREDENTIALS, Migration, RedisCluster, raw_client

BUDGET = Window("history:acme:a", "amounts", 600)


@pytest.fixture
async def opened():
    """Opens a store, and closes it after the test."""
    async with AsyncExitStack() as stack:

        def open_(url):
            store = open_store(url)
            stack.push_async_callback(store.close)
            return store

        yield open_


@pytest.fixture
def own_cluster(tmp_path_factory):
    """Name it before the site, so that the server stops before its cluster."""
    with ExitStack() as stack:
        yield RedisCluster(stack, tmp_path_factory, node_timeout=1500).start()


def spend(store, window=BUDGET):
    def work(tallies):
        tallies[window].add(1)
        return tallies[window].total

    return store.transact(Step(window.key.split(":")[1], [window], work))


def names_in(cluster):
    return sorted(name for node in cluster.nodes for name in node.tell("KEYS", "*"))


def refusals_by(node, code):
    return node.tell("INFO", "errorstats").get(f"errorstat_{code}", {"count": 0})["count"]


async def refund(user, amount):
    return await user.call("refund", {"amount": amount})


async def gives(status, user):
    return (await user.request("tools/list")).status == status


async def store_all_kinds(store, tenant, name):
    """Every key has the word `mark` and the tenant's name in it. `name` is a subject and an id."""
    revocations, name = Revocations(store, Clock()), f"{name} mark{tenant}mark"
    await revocations.subject(tenant, name, 60, client=name)
    await revocations.subject(tenant, name, 60)
    await revocations.jti(tenant, name, 60)
    await revocations.session(tenant, name, 60)
    await revocations.sessionless(tenant, Address(name), 60, 1)
    await revocations.signed_out(tenant, name, 60, 1)
    await revocations.sign_ins(tenant, name, 60, 1)
    await revocations.claims_changed(tenant, name, 60)
    for kind in (["round"], ["event"], ["approval"], ["consent", "person"]):
        await store.swap(key_of(*kind, tenant, name), None, "value", 60)
    for kind in ("history", "rate", "session"):
        await spend(store, Window(key_of(kind, tenant, name), "amounts", 60))


async def test_each_tenant_is_on_one_node_and_the_tenants_spread(redis_cluster, opened):
    store, homes = opened(redis_cluster.url), set()
    for tenant in ("acme", "globex", "initech", "hooli", "token", "person"):
        await store_all_kinds(store, tenant, "}{globex}:hooli:")
        counts = {
            node: len(node.tell("KEYS", f"*mark{tenant}mark*")) for node in redis_cluster.nodes
        }
        assert sorted(counts.values()) == [0, 0, 16]
        assert counts[redis_cluster.master_of(tenant)] == 16
        homes.add(redis_cluster.master_of(tenant))
    assert len(homes) > 1


@pytest.mark.parametrize(
    ("parts", "tenant"),
    [
        (("history", "acme", "refunded"), "acme"),
        (("revoked", "subject", "acme", "globex"), "acme"),
        (("revoked", "subject", "token", "someone"), "token"),
        (("changed", "}{a:b", "someone"), "%7D%7Ba%3Ab"),
        (("rate", "@shared", "someone"), "%40shared"),
        (("consent", "person", "acme", "someone"), "acme"),
        (("consent", "client", "person:acme"), None),
        (("revoked", "token", "acme"), None),
        (("confirmation", "acme"), None),
        (("task", "acme"), None),
        (("secret", "pages"), None),
        (("ready",), None),
    ],
)
def test_the_tenant_of_a_key_is_found_by_its_place(parts, tenant):
    assert tenant_in(key_of(*parts)) == tenant


async def test_a_read_is_one_command_for_the_tenant_and_one_for_the_rest(redis_cluster, opened):
    store = opened(redis_cluster.url)
    keys = ["revoked:jti:acme:1", "revoked:token:1", "changed:acme:1", "revoked:token:2"]
    for key in keys[1:]:
        await store.swap(key, None, key, 60)
    await store.read()
    for node in redis_cluster.nodes:
        node.tell("CONFIG", "RESETSTAT")
    assert await store.read(*keys) == [None, *keys[1:]]
    statistics = [node.tell("INFO", "commandstats") for node in redis_cluster.nodes]
    assert sum(own.get("cmdstat_mget", {"calls": 0})["calls"] for own in statistics) == 2
    assert not any({"cmdstat_cluster|slots", "cmdstat_eval"} & own.keys() for own in statistics)


FIRST_USES = {
    "read": lambda store: store.read("changed:acme:a"),
    "swap": lambda store: store.swap("changed:acme:b", None, "value", 60),
    "step": spend,
    "limit": lambda store: use_one(store, Window("consent:registrations", "uses", 60, limit=1)),
}


@pytest.mark.parametrize("first_use", FIRST_USES)
async def test_a_plain_url_to_a_node_writes_only_the_clusters_names(
    redis_cluster, opened, first_use
):
    await FIRST_USES[first_use](opened(redis_cluster.url))
    expected = names_in(redis_cluster)
    for node in redis_cluster.nodes:
        redis_cluster.flush()
        await FIRST_USES[first_use](opened(f"redis://{CREDENTIALS}{node.address}/0"))
        assert names_in(redis_cluster) == expected != []


async def test_a_single_redis_has_names_with_no_tag(redis_server, opened):
    store = opened(redis_server.url)
    for use in FIRST_USES.values():
        await use(store)
    with raw_client(redis_server.url) as client:
        assert sorted(client.keys()) == [
            "relayauth:format",
            "relayauth:record:changed:acme:b",
            "relayauth:uses:consent:registrations",
            "relayauth:uses:history:acme:a",
        ]


async def test_a_url_of_the_wrong_kind_says_what_to_write(redis_cluster, redis_server, opened):
    with pytest.raises(UnavailableError, match=r"write `state` as redis\+cluster://"):
        await opened(f"redis://{CREDENTIALS}{redis_cluster.nodes[0].address}/3").read("k")
    with pytest.raises(UnavailableError, match="write `state` as redis://"):
        await opened(f"redis+cluster://127.0.0.1:{redis_server.port}").read("k")


async def test_one_seed_that_is_up_is_enough_and_a_wrong_password_is_not_quoted(
    redis_cluster, opened
):
    hosts = f"127.0.0.1:{free_port()},{redis_cluster.nodes[0].address}"
    assert await spend(opened(f"redis+cluster://{CREDENTIALS}{hosts}")) == 1
    with pytest.raises(UnavailableError) as caught:
        await spend(opened(f"redis+cluster://:hunter2@{hosts}"))
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize(
    ("rest", "advice"),
    [
        *((f":hunter2@{hosts}", "write it as") for hosts in ("", "a,", "a:port", "a:70000", "[a")),
        *((f"me:1{sign}hunter2@a", "percent-encoded") for sign in "/?#["),
        (":hunter2@a:1,b:2/3", "no database but 0"),
        (":hunter2@a?db=3", "no database but 0"),
    ],
)
def test_a_bad_cluster_url_is_named_without_its_password(tmp_path, rest, advice):
    config = {"resource": RESOURCE, "tenants": {"acme": {"issuer": "https://a.example"}}}
    path = write_project(tmp_path, config | {"state": f"redis+cluster://{rest}"})
    with pytest.raises(ConfigError, match=advice) as caught:
        load_settings(path)
    assert "hunter2" not in str(caught.value)


def test_every_node_gets_the_credentials_and_the_options_of_the_url():
    seeds = cluster_of("rediss+cluster://me:p%40ss@a,[::1]:7000/0?ssl_ca_certs=/ca.pem")
    assert [with_address(seeds.url, address) for address in seeds.addresses] == [
        "rediss://me:p%40ss@a:6379/?ssl_ca_certs=/ca.pem",
        "rediss://me:p%40ss@[::1]:7000/?ssl_ca_certs=/ca.pem",
    ]
    assert "p%40ss" not in repr(seeds)


async def test_records_are_read_and_swapped_while_their_slot_is_half_moved(redis_cluster, opened):
    store, keys = opened(redis_cluster.url), [f"changed:acme:{name}" for name in "abc"]
    for key in keys[:2]:
        await store.swap(key, None, "old", 60)
    migration = Migration(redis_cluster, "acme")
    migration.begin()
    try:
        migration.move_keys(1)
        assert await store.read(*keys) == ["old", "old", None]
        assert [await store.swap(key, "old", "new", 60) for key in keys] == [True, True, False]
        assert await store.swap(keys[2], None, "new", 60)
    finally:
        migration.finish()
    assert await store.read(*keys) == ["new"] * 3


async def test_a_revocation_and_a_budget_hold_through_migrations(redis_cluster, modern_site):
    site = await modern_site.start(shop()[0], CAP, history=REFUNDED, state=redis_cluster.url)
    user, revoked = site.user(), site.user("user-2")
    await site.installed.runtime.resolver.revocations.subject("acme", "user-2", 600)
    replies = [await refund(user, 10)]
    for tag in ("acme", "@shared", "acme"):
        migration = Migration(redis_cluster, tag)
        migration.source.tell("CONFIG", "RESETSTAT")
        migration.begin()
        try:
            migration.move_keys(1)
            calls = asyncio.gather(*(refund(user, 10) for _ in range(8)))
            assert (await refund(revoked, 10)).status == 401
            assert refusals_by(migration.source, "TRYAGAIN") + refusals_by(migration.source, "ASK")
            migration.move_keys()
            assert (await refund(revoked, 10)).status == 401
        finally:
            migration.finish()
        replies += await calls
        assert (await refund(revoked, 10)).status == 401
        assert redis_cluster.master_of(tag) is migration.target
    assert {reply.status for reply in replies} == {200}
    assert (len(replies), sum(reply.ok for reply in replies)) == (25, 20)


async def test_replicas_count_exactly_while_their_slot_moves_to_and_fro(redis_cluster, opened):
    totals, is_over = [], asyncio.Event()

    async def keep_spending(store):
        while not is_over.is_set():
            totals.append(await spend(store))

    async def more_are_counted():
        goal = len(totals) + 20
        await eventually(lambda: len(totals) >= goal or spending.done())

    spending = asyncio.gather(*(keep_spending(opened(redis_cluster.url)) for _ in range(3)))
    for _ in range(4):
        await more_are_counted()
        migration = Migration(redis_cluster, "acme")
        for stage in (migration.begin, migration.move_keys, migration.finish):
            await asyncio.to_thread(stage)
    await more_are_counted()
    is_over.set()
    await spending
    assert sorted(totals) == list(range(1, len(totals) + 1))


async def test_a_step_in_a_migration_that_never_ends_fails_and_records_nothing(
    redis_cluster, opened
):
    store, migration = opened(redis_cluster.url), Migration(redis_cluster, "acme")
    assert await spend(store) == 1
    migration.begin()
    try:
        with pytest.raises(UnavailableError, match="no answer in time"):
            await spend(store)
    finally:
        migration.finish()
    assert await spend(store) == 2


@pytest.mark.parametrize("kind", ["redis_server", "redis_cluster"])
async def test_a_write_whose_reply_is_lost_is_not_sent_again(request, opened, monkeypatch, kind):
    store, sent = opened(request.getfixturevalue(kind).url), []
    assert await spend(store) == 1
    execute = Redis.execute_command

    async def lose_the_reply(client, *command):
        sent.append(await execute(client, *command))
        raise RedisConnectionError("the connection was reset")

    with monkeypatch.context() as patch:
        patch.setattr(Redis, "execute_command", lose_the_reply)
        with pytest.raises(UnavailableError, match="reset"):
            await spend(store)
    assert (len(sent), await spend(store)) == (1, 3)


@pytest.mark.slow
async def test_a_killed_node_gives_503_and_comes_back_with_its_counts(
    own_cluster, modern_site, opened
):
    site = await modern_site.start(shop()[0], CAP, history=REFUNDED, state=own_cluster.url)
    user, store, node = site.user(), opened(own_cluster.url), own_cluster.master_of("acme")
    elsewhere = next(
        tenant for tenant in map(str, range(99)) if own_cluster.master_of(tenant) is not node
    )
    assert (await refund(user, 150)).ok
    node.kill()
    assert [(await refund(user, 1)).status for _ in range(3)] == [503] * 3
    assert await spend(store, Window(f"history:{elsewhere}:a", "amounts", 60)) == 1
    await asyncio.to_thread(node.start)
    await eventually(lambda: gives(200, user))
    assert [(await refund(user, amount)).ok for amount in (51, 50, 1)] == [False, True, False]


@pytest.mark.slow
async def test_a_node_that_hangs_is_given_up_on_and_then_used_again(own_cluster, opened):
    store, node = opened(own_cluster.url), own_cluster.master_of("acme")
    await store.swap("changed:acme:a", None, "value", 600)
    with node.frozen():
        for _ in range(2):
            with pytest.raises(UnavailableError):
                await store.read("changed:acme:a")

    async def reads_it():
        with suppress(UnavailableError):
            return await store.read("changed:acme:a") == ["value"]

    assert await eventually(reads_it)


@pytest.mark.slow
async def test_a_replica_is_never_read_until_it_has_taken_over(own_cluster, opened):
    master, key = own_cluster.master_of("acme"), "changed:acme:a"
    replica = await asyncio.to_thread(own_cluster.add_replica, master)
    # One store knows only the node that will die, and the other only its replica.
    stores = [opened(f"redis://{CREDENTIALS}{node.address}") for node in (master, replica)]
    await stores[0].swap(key, None, "value", 600)
    assert [await spend(store) for store in stores] == [1, 2]
    assert [await store.read(key) for store in stores] == [["value"]] * 2
    assert "cmdstat_mget" not in replica.tell("INFO", "commandstats")
    await eventually(lambda: replica.tell("ROLE")[4] >= master.tell("ROLE")[1] > 0)
    master.kill()

    async def both_read_it():
        with suppress(UnavailableError):
            return [await store.read(key) for store in stores] == [["value"]] * 2

    await eventually(both_read_it, 60)
    assert replica.tell("ROLE")[0] == "master"
    assert [await spend(store) for store in stores] == [3, 4]
