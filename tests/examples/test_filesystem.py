"""The filesystem example, on the reference server."""

import asyncio
import os

import pytest

from relayauth.config.document import read_document
from tests.gateway.peers import start_gateway
from tests.harness import NODE, ROOT, need_node_package


@pytest.mark.slow
async def test_each_role_has_its_own_folder(site, command, monkeypatch):
    need_node_package("@modelcontextprotocol/server-filesystem")
    monkeypatch.setenv("PATH", f"{NODE / 'node_modules' / '.bin'}{os.pathsep}{os.environ['PATH']}")
    root, example = site.folder / "files", ROOT / "examples" / "filesystem"
    for folder in ("shared", "engineering", "hr"):
        (root / folder).mkdir(parents=True)
        (root / folder / "a.txt").write_text(f"the text in {folder}")
    (site.folder / "cedar").mkdir()
    for name in ("relayauth.yaml", "cedar/files.cedar"):
        (site.folder / name).write_text(
            (example / name).read_text().replace("/srv/files", str(root))
        )
    monkeypatch.setenv("ACME_ISSUER", site.provider.issuer)
    config = site.folder / "relayauth.yaml"
    assert (await asyncio.to_thread(command, "snapshot", config)).code == 0
    checked = await asyncio.to_thread(command, "check", config)
    assert (checked.code, "nothing permits" in checked.out) == (0, True)
    await start_gateway(site, {}, **read_document(config).data | {"resource": "{origin}/mcp"})
    engineer, clerk, guest = (site.user(roles=roles) for roles in (["engineering"], ["hr"], []))

    async def reads(user):
        paths = ["shared/a.txt", "engineering/a.txt", "hr/a.txt", "engineering/../hr/a.txt"]
        calls = (user.call("files_read_text_file", {"path": f"{root}/{path}"}) for path in paths)
        return [
            reply.text[12:] for reply in await asyncio.gather(*calls) if "the text" in reply.raw
        ]

    await asyncio.gather(engineer.open(), clerk.open(), guest.open())
    assert await reads(engineer) == ["shared", "engineering"]
    assert await reads(clerk) == ["shared", "hr"]
    assert await reads(guest) == ["shared"]
    assert "files_write_file" not in await guest.tools()
    assert "a.txt" in (await clerk.call("files_list_directory", {"path": f"{root}/hr"})).text
    assert not (await clerk.call("files_directory_tree", {"path": str(root)})).ok
    for folder in ("shared", "hr", "engineering"):
        await engineer.call("files_write_file", {"path": f"{root}/{folder}/b.txt", "content": "b"})
        move = {
            "source": f"{root}/{folder}/a.txt",
            "destination": f"{root}/engineering/{folder}.txt",
        }
        await engineer.call("files_move_file", move)
    assert sorted(str(path.relative_to(root)) for path in root.rglob("*.txt")) == [
        "engineering/b.txt",
        "engineering/engineering.txt",
        "hr/a.txt",
        "shared/a.txt",
    ]
