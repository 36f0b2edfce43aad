"""`decisions.json` holds the stored key of search pages, a token under it, and the audit lines."""

import json

from tests.decisions.ledger import question, start, token
from tests.formats.test_format_1 import HERE, shapes

QUERY = question("clerk", "view", {"type": "invoice"})


async def scenario(service):
    await service.ask("clerk", "amend", "I-1")
    await service.ask(token(service.site.token("chief")), "amend", "I-1")
    await service.ask(token("junk"), "amend", "I-1")
    return await service.ok("search/resource", QUERY | {"page": {"limit": 1}})


async def test_a_stored_key_opens_its_pages_and_audit_lines_keep_their_fields(modern_site):
    sample = json.loads((HERE / "decisions.json").read_text())
    service = await start(modern_site)
    ((key, value),) = sample["records"].items()
    assert await modern_site.installed.runtime.store.swap(key, None, value, None)
    await scenario(service)
    lines = [line for line in modern_site.audit() if "asker" in line]
    for then, now in zip(shapes(sample["audit"]), shapes(lines), strict=True):
        assert then.items() <= now.items()
    assert await service.search("resource", QUERY, token=sample["page"]) == ["I-2"]
