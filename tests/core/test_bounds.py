import os
import posixpath
from urllib.parse import unquote

import pytest
from fastmcp import FastMCP
from hypothesis import given
from hypothesis import strategies as st

from relayauth.caller import Caller
from relayauth.config.model import Bind
from relayauth.config.tenant import Client
from relayauth.core.bounds import outside_bounds

HOME = Client(
    allowed_resources="/srv/{subject}/projects", denied_resources="/srv/{subject}/projects/.ssh"
)


def inside(value, bound=("myorg/frontend",), kind="path", client=None, subject="u"):
    caller = Caller(tenant="acme", subject=subject, resources=bound)
    return (
        outside_bounds(caller, client, Bind(argument="path", kind=kind), value, os.path.realpath)
        is None
    )


@pytest.mark.parametrize("kind", ["path", "name"])
@pytest.mark.parametrize(
    "value",
    [
        "myorg/frontend",
        "myorg/frontend/",
        "myorg/frontend/src/main.py",
        "myorg/frontend/a..b/100%",
        ["myorg/frontend/a", "myorg/frontend/b c"],
    ],
)
def test_what_is_below_the_bound_is_inside(kind, value):
    assert inside(value, kind=kind)


@pytest.mark.parametrize("kind", ["path", "name"])
@pytest.mark.parametrize(
    "value",
    [
        *("myorg/frontend-admin", "myorg", "/myorg/frontend", "MyOrg/frontend", "myorg%2Ffrontend"),
        *(
            f"myorg/frontend/{up}/backend"
            for up in ("..", "%2e%2e", "%252e%252e", ".%2E", "\uff0e\uff0e", "..;", ".. ")
        ),
        *(
            "myorg/frontend/..\\backend",
            "myorg/frontend/..%2fbackend",
            "myorg/frontend/a\0",
            "myorg/frontend/%00",
        ),
        *("", None, [], [""], 7, ["myorg/frontend/a", "myorg/backend"], [["myorg/frontend"]]),
    ],
    ids=ascii,
)
def test_every_way_out_is_refused(kind, value):
    assert not inside(value, kind=kind)


def test_a_path_may_be_untidy_and_a_name_may_not():
    assert inside("myorg//frontend/./a")
    assert not inside("myorg//frontend/./a", kind="name")


def test_a_token_with_no_claim_is_unbound_and_an_empty_claim_covers_nothing():
    assert inside(None, bound=None)
    for bound in ((), (".",), ("",)):
        assert not inside("a", bound=bound)


def test_a_clients_resources_are_a_ceiling_whatever_the_token_says():
    for bound in (None, ("/",), ("/srv",)):
        assert inside("/srv/u/projects/a", bound, client=HOME)
        for path in (
            "/srv/v/projects/a",
            "/srv/u/projects/.ssh/id",
            "/srv/u/projects//.SSH",
            "/srv/u/projects/%2essh",
            "/srv/u/projects/.ssh.",
        ):
            assert not inside(path, bound, client=HOME)
    assert not inside("/srv/u/projects/a", ("/srv/u/projects/b",), client=HOME)
    assert not inside(
        "projects/.ssh/id", None, client=Client(denied_resources="/srv/projects/.ssh")
    )


@pytest.mark.parametrize("subject", ["v/projects/..", "..", ".", "v/", "%2e%2e"])
def test_a_subject_cannot_move_the_bound(subject):
    for path in ("/srv/v/projects/a", "/srv/projects/a", "/projects/a"):
        assert not inside(path, None, client=HOME, subject=subject)


def test_symbolic_links_in_an_absolute_path_must_lead_inside_too(tmp_path):
    for name in ("work/src", "work/.ssh", "outside"):
        (tmp_path / name).mkdir(parents=True)
    for link, target in [
        ("work/out", "outside"),
        ("work/in", "work/src"),
        ("work/keys", "work/.ssh"),
        ("alias", "work"),
    ]:
        (tmp_path / link).symlink_to(tmp_path / target)
    client = Client(denied_resources=f"{tmp_path}/work/.ssh")
    verdicts = [
        inside(f"{tmp_path}/work/{name}/file", (f"{tmp_path}/work",), client=client)
        for name in ("in", "out", "keys")
    ]
    assert verdicts == [True, False, False]
    assert inside(f"{tmp_path}/alias/src", (f"{tmp_path}/alias",))


PIECES = st.sampled_from(
    [
        "/",
        "/",
        ".",
        "..",
        "%2e",
        "%2F",
        "%25",
        "2e",
        "\\",
        "a",
        "-admin",
        "\uff0f",
        "myorg",
        "frontend",
    ]
)


@given(st.lists(PIECES, max_size=8))
def test_no_accepted_path_leaves_the_bound_however_it_is_decoded(pieces):
    path = "myorg/frontend" + "".join(pieces)
    for reading in (path, unquote(path), unquote(unquote(path)), unquote(path).replace("\\", "/")):
        escapes = not (posixpath.normpath(reading) + "/").startswith("myorg/frontend/")
        assert not (escapes and inside(path))


async def test_a_bound_argument_is_enforced_with_its_default(site):
    server = FastMCP("test")

    @server.tool
    def read(paths: list[str] | None = None, folder: str = "myorg") -> str:
        return "text"

    await site.start(
        server, tools={"read": {"bind": [{"argument": "paths"}, {"argument": "folder"}]}}
    )
    user, good = (
        site.user(resource="myorg/frontend"),
        {"paths": ["myorg/frontend/a"], "folder": "myorg/frontend"},
    )
    assert (await user.call("read", good)).ok
    assert (
        '"folder" is outside the resource'
        in (await user.call("read", {"paths": good["paths"]})).text
    )
    assert (
        '"paths" is empty or missing' in (await user.call("read", {"folder": good["folder"]})).text
    )
    assert (await site.user().call("read")).ok
