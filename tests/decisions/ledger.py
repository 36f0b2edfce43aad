"""Invoices and those who work on them, and a service that asks about both."""

import json

from fastmcp import FastMCP

SCOPE = "decisions:ask"
STAFF = [{"id": "clerk", "grade": "junior"}, {"id": "chief", "grade": "senior"}]
INVOICES = [{"id": "I-1", "stage": "draft"}, {"id": "I-2", "stage": "booked"}]
ENTITIES = {"Invoice": {"attributes": {"stage": "String"}, "source": {"file": "invoices.json"}}}
ACTIONS = {
    "view": {"resource": "Invoice"},
    "amend": {"resource": "Invoice"},
    "void": {"resource": "Invoice", "input": {"reversible": "Bool?"}},
}
POLICIES = """
@id("staff") permit (principal, action == Action::"view", resource) when { principal has grade };
@id("by-stage") permit (principal, action == Action::"amend", resource)
when { principal has grade && (principal.grade == "senior") == (resource.stage == "booked") };
@id("reversible") permit (principal, action == Action::"void", resource)
when { principal has grade && context.input has reversible && context.input.reversible };
"""


def user(id_, **properties):
    return {"type": "user", "id": id_} | ({"properties": properties} if properties else {})


def token(text):
    return {"type": "token", "id": text}


def thing(type_, id_, **properties):
    return user(id_, **properties) | {"type": type_}


def invoice(id_, **properties):
    return thing("invoice", id_, **properties)


def act(name, /, **properties):
    return {"name": name} | ({"properties": properties} if properties else {})


def question(subject, action, resource):
    """A string stands for a user, an action or an invoice with no properties."""
    parts = {"subject": (subject, user), "action": (action, act), "resource": (resource, invoice)}
    given = {key: one for key, one in parts.items() if one[0] is not None}
    return {key: make(one) if isinstance(one, str) else one for key, (one, make) in given.items()}


class Service:
    def __init__(self, site, bearer=None):
        self.site = site
        self.bearer = bearer or site.token("app1-service", scopes=SCOPE)

    async def post(self, path, body=None, *, headers=None, **more):
        headers = {"Authorization": f"Bearer {self.bearer}", **(headers or {})}
        url = f"{self.site.origin}/access/v1/{path}"
        return await self.site.http.post(url, json=body, headers=headers, **more)

    async def ok(self, path, body):
        response = await self.post(path, body)
        assert response.status_code == 200, response.text
        assert response.headers["content-type"] == "application/json"
        return response.json()

    async def ask(self, subject, action, resource):
        return await self.ok("evaluation", question(subject, action, resource))

    async def allows(self, subject, action, resource):
        return (await self.ask(subject, action, resource))["decision"]

    async def decisions(self, body):
        return [one["decision"] for one in (await self.ok("evaluations", body))["evaluations"]]

    async def pages(self, kind, body, **page):
        found = []
        while True:
            reply = await self.ok(f"search/{kind}", body | {"page": page})
            found.append([one.get("id") or one["name"] for one in reply["results"]])
            assert reply["page"]["count"] == len(found[-1])
            page = page | {"token": reply["page"]["next_token"]}
            if not page["token"]:
                return found

    async def search(self, kind, body, **page):
        return [one for results in await self.pages(kind, body, **page) for one in results]


async def start(site, server=None, policies=POLICIES, *, files=None, tenant=None, **config):
    for name, rows in {"staff": STAFF, "invoices": INVOICES, **(files or {})}.items():
        (site.folder / f"{name}.json").write_text(json.dumps(rows))
    acme = {"source": {"file": "staff.json"}, "claims": {"attributes": {"grade": "grade"}}}
    acme = {key: value for key, value in (acme | (tenant or {})).items() if value is not None}
    defaults = {
        "principal": {"attributes": {"grade": "String"}},
        "entities": ENTITIES,
        "actions": ACTIONS,
        "decisions": {"scope": SCOPE},
    }
    config = {key: value for key, value in (defaults | config).items() if value is not None}
    await site.start(server or FastMCP("ledger"), policies, tenant=acme, **config)
    return Service(site)
