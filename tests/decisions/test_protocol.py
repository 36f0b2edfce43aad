"""What AuthZEN 1.0 asks of any decision point: single, batch, search and discovery."""

from tests.decisions.ledger import act, invoice, question, start, token, user

GOOD = question("clerk", "view", "I-1")
CIRCUMSTANCES = {"context": {"at": "2026-01-05T09:00+01:00", "from": "10.1.2.3"}}
SENIOR = user("chief", grade="senior")
BOOKED = invoice("I-2", stage="booked")
USERS, INVOICES = {"type": "user"}, {"type": "invoice"}
SEARCHES = {
    "subject": question(USERS, "view", "I-1"),
    "resource": question("clerk", "view", INVOICES),
    "action": question("clerk", None, "I-1"),
}
PATHS = {"evaluation": GOOD, "evaluations": GOOD} | {f"search/{k}": v for k, v in SEARCHES.items()}


def without(body, *path):
    if path[1:]:
        return body | {path[0]: without(body[path[0]], *path[1:])}
    return {key: value for key, value in body.items() if key != path[0]}


async def refusal(service, path, body=None, **more):
    response = await service.post(path, body, **more)
    assert response.status_code == 400, (path, body, response.text)
    return response.json()


async def test_ids_alone_decide(service):
    assert await service.ask("clerk", "view", "I-1") == {"decision": True}
    assert await service.allows("clerk", "amend", "I-1") is True
    assert await service.allows("chief", "view", "I-1") is True
    denied = await service.ask("chief", "amend", "I-1")
    assert denied["decision"] is False
    assert denied["context"] == {"reason": "You do not have entitlements for invoice I-1"}


async def test_properties_of_each_part_decide(service):
    assert not await service.allows("clerk", "amend", BOOKED)
    assert await service.allows(SENIOR, "amend", BOOKED)
    assert await service.allows("clerk", act("void", reversible=True), "I-1")
    assert not await service.allows("clerk", act("void", reversible=False), "I-1")
    # And it is the properties that do, where the rows say otherwise.
    assert not await service.allows("clerk", "amend", invoice("I-1", stage="booked"))
    assert await service.allows(user("clerk", grade="senior"), "amend", "I-2")
    assert not await service.allows("clerk", "amend", "I-2")


async def test_what_is_not_understood_is_ignored(service):
    decorated = question(
        user("clerk", floor=3, grade="trainee"),
        act("view", via="GET"),
        invoice("I-1", stage="draft", payer="someone"),
    )
    later = {"next": "year", "extension": {"deep": [1]}}
    nulls = {"context": None, "subject": {**user("clerk"), "properties": None, "nick": 1}}
    for body in (GOOD | CIRCUMSTANCES, decorated, GOOD | later, GOOD | nulls):
        assert await service.ok("evaluation", body) == {"decision": True}
    for path, body in PATHS.items():
        assert await service.ok(path, body | later | CIRCUMSTANCES) == await service.ok(path, body)


async def test_the_same_question_gets_the_same_answer(service):
    for body, expected in ((GOOD, True), (question("chief", "amend", "I-1"), False)):
        assert [(await service.ok("evaluation", body))["decision"] for _ in "abc"] == [expected] * 3


async def test_a_missing_part_is_named_in_a_400(service):
    for path, body in PATHS.items():
        for part, fields in body.items():
            for missing in ((part,), *((part, field) for field in fields)):
                said = await refusal(service, path, without(body, *missing))
                assert said == f"{'.'.join(missing)} is missing"


async def test_a_wrong_type_is_named_in_a_400(service):
    for change, said in (
        ({"subject": "clerk"}, "subject must be an object"),
        ({"action": {"name": 7}}, "action.name must be a string"),
        ({"resource": invoice(1)}, "resource.id must be a string"),
        ({"resource": invoice("")}, "resource.id is empty"),
        ({"resource": invoice("x" * 1025)}, "resource.id is over the limit of 1,024 characters"),
        ({"action": {"name": "view", "properties": []}}, "action.properties must be an object"),
        ({"context": "now"}, "context must be an object"),
    ):
        assert await refusal(service, "evaluation", GOOD | change) == said
    assert await refusal(service, "evaluation", [GOOD]) == "The request must be an object"
    said = await refusal(service, "evaluations", GOOD | {"evaluations": {}})
    assert said == "evaluations must be an array"


async def test_a_body_that_is_not_json_gets_a_400(service):
    as_json = {"Content-Type": "application/json"}
    for path, body in PATHS.items():
        assert "Content-Type" in await refusal(service, path, body, headers={"Content-Type": "a/b"})
        assert await refusal(service, path, content=b"", headers=as_json) == "The request is empty"
        for text in (b'{"subject": ', b'{"a": NaN}', b'{"a": "\xff"}', b'{"a": "\\ud800"}'):
            assert "is not JSON" in await refusal(service, path, content=text, headers=as_json)
        assert "nested" in await refusal(service, path, content=b"[" * 99, headers=as_json)
    with_charset = {"Content-Type": "Application/JSON; charset=utf-8"}
    assert (await service.post("evaluation", GOOD, headers=with_charset)).status_code == 200


async def test_the_request_id_comes_back_whatever_the_status(service):
    mine = {"X-Request-ID": "trace-42"}
    for path, body in PATHS.items():
        replies = [
            await service.post(path, body, headers=mine),
            await service.post(path, {}, headers=mine),
            await service.post(path, body, headers=mine | {"Authorization": "Bearer no"}),
        ]
        assert [one.status_code for one in replies] == [200, 400, 401]
        assert {one.headers["x-request-id"] for one in replies} == {"trace-42"}
        assert "x-request-id" not in (await service.post(path, body)).headers


async def test_a_batch_answers_each_item_in_order(service):
    async def decisions(defaults, *items):
        return await service.decisions(defaults | {"evaluations": items})

    def each(key, *values):
        return [{key: value} for value in values]

    by_resource = each("resource", invoice("I-1"), invoice("I-2"))
    assert await decisions(question("clerk", "view", None), *by_resource) == [True, True]
    by_action = each("action", act("view"), act("amend"))
    assert await decisions(question("chief", None, "I-1"), *by_action) == [True, False]
    by_stage = each(
        "resource", invoice("I-1", stage="draft"), BOOKED, invoice("I-1", stage="booked")
    )
    assert await decisions(question("clerk", "amend", None), *by_stage) == [True, False, False]
    by_subject = each("subject", user("clerk"), SENIOR)
    assert await decisions(question(None, "amend", BOOKED), *by_subject) == [False, True]
    assert await decisions({}, GOOD, question("chief", "amend", "I-1")) == [True, False]
    own_context = [by_resource[0], by_resource[1] | {"context": {"at": "later"}}]
    assert await decisions(GOOD | CIRCUMSTANCES, *own_context) == [True, True]
    assert list(await service.ok("evaluations", {"evaluations": [GOOD]})) == ["evaluations"]


async def test_an_item_replaces_a_default_whole(service):
    defaults = question("clerk", "amend", invoice("I-2", stage="draft"))
    items = [{}, {"resource": invoice("I-2")}, {"resource": BOOKED}, {"resource": None}]
    assert await service.decisions(defaults | {"evaluations": items}) == [True, False, False, True]


async def test_a_bad_item_costs_only_itself(service):
    items = [{"resource": invoice("I-1")}, {}, 5, {"resource": {"id": "I-1"}}, GOOD]
    options = {"options": {"evaluations_semantic": "execute_all"}}
    body = question("clerk", "view", None) | options | {"evaluations": items}
    replies = (await service.ok("evaluations", body))["evaluations"]
    assert [one["decision"] for one in replies] == [True, False, False, False, True]
    assert replies[1]["context"] == {"error": {"status": 400, "message": "resource is missing"}}
    assert replies[3]["context"]["error"]["message"] == "resource.type is missing"


async def test_a_batch_with_no_items_is_one_evaluation(service):
    for body in (GOOD, GOOD | {"evaluations": []}):
        assert await service.ok("evaluations", body) == {"decision": True}


async def test_a_batch_can_stop_at_the_first_of_either_answer(service):
    no = question("chief", "amend", "I-1")

    async def decisions(semantic, items):
        options = {"evaluations_semantic": semantic}
        return await service.decisions({"options": options, "evaluations": items})

    assert await decisions("deny_on_first_deny", [GOOD, no, GOOD]) == [True, False]
    assert await decisions("deny_on_first_deny", [GOOD, {}, GOOD]) == [True, False]
    assert await decisions("permit_on_first_permit", [no, {}, GOOD, no]) == [False, False, True]
    before = len(service.site.audit("decision"))
    assert await decisions("permit_on_first_permit", [no] * 70 + [GOOD] * 70) == [False] * 70 + [
        True
    ]
    assert len(service.site.audit("decision")) - before == 71
    body = {"options": {"evaluations_semantic": "some"}, "evaluations": [GOOD]}
    assert "execute_all" in await refusal(service, "evaluations", body)


async def test_a_batch_has_limits(service):
    assert await service.decisions(GOOD | {"evaluations": [{}] * 1000}) == [True] * 1000
    said = await refusal(service, "evaluations", GOOD | {"evaluations": [{}] * 1001})
    assert said == "evaluations is over the limit of 1,000 items"
    heavy = question("clerk", act("view", notes=list(range(5000))), "I-1")
    assert await service.decisions(heavy | {"evaluations": [{}] * 3}) == [True] * 3
    response = await service.post("evaluations", heavy | {"evaluations": [{}] * 30})
    assert (response.status_code, "100,000 values" in response.json()) == (413, True)
    long_names = question("clerk", "view", invoice("I-1", **{f"{n:01000}": 1 for n in range(99)}))
    assert (
        await service.post("evaluations", long_names | {"evaluations": [{}] * 99})
    ).status_code == 413
    said = await refusal(
        service, "evaluation", question("clerk", "view", invoice("I-1", **{"k" * 1025: 1}))
    )
    assert said == "A name in resource.properties is over the limit of 1,024 characters"
    tokens = [{"subject": token(f"junk-{number % 21}")} for number in range(42)]
    assert await service.decisions(GOOD | {"evaluations": tokens[:20] * 2}) == [False] * 40
    assert (await service.post("evaluations", GOOD | {"evaluations": tokens})).status_code == 413


async def test_each_search_finds_what_evaluation_allows(service):
    found = {kind: (await service.ok(f"search/{kind}", SEARCHES[kind])) for kind in SEARCHES}
    assert found["subject"]["results"] == [user("chief"), user("clerk")]
    assert found["resource"]["results"] == [invoice("I-1"), invoice("I-2")]
    assert found["action"]["results"] == [act("amend"), act("view")]
    assert {next(iter(one)) for one in found.values()} == {"page"}


async def test_a_search_uses_the_properties_of_what_it_is_given(service):
    assert await service.search("subject", question(USERS, "amend", BOOKED)) == ["chief"]
    assert await service.search("resource", question(SENIOR, "amend", INVOICES)) == ["I-2"]
    assert await service.search("action", question(SENIOR, None, BOOKED)) == ["amend", "view"]
    as_if_booked = question(USERS, "amend", invoice("I-1", stage="booked"))
    assert await service.search("subject", as_if_booked) == ["chief"]
    reversible = question("clerk", act("void", reversible=True), INVOICES)
    assert await service.search("resource", reversible) == ["I-1", "I-2"]


async def test_the_id_and_properties_of_what_is_searched_for_are_ignored(service):
    assert await service.search("subject", GOOD) == ["chief", "clerk"]
    assert await service.search("resource", GOOD) == ["I-1", "I-2"]
    assert await service.search("subject", question(SENIOR, "amend", "I-1")) == ["clerk"]


async def test_types_are_spelt_as_the_request_has_them(modern_site):
    types = {"bill": "Invoice", "person": "User"}
    service = await start(modern_site, decisions={"scope": "decisions:ask", "types": types})
    for type_ in ("bill", "BILL", "Invoice"):
        reply = await service.ok("search/resource", question("clerk", "amend", {"type": type_}))
        assert reply["results"] == [{"type": type_, "id": "I-1"}]
    reply = await service.ok("search/subject", question({"type": "person"}, "amend", "I-1"))
    assert reply["results"] == [{"type": "person", "id": "clerk"}]


async def test_what_is_not_known_gives_no_results(service):
    for kind, body in SEARCHES.items():
        for part, given in body.items():
            for field in given:
                changed = body | {part: given | {field: "nonesuch"}}
                assert await service.search(kind, changed) == [], changed


async def test_searches_come_in_pages(service):
    assert await service.pages("subject", SEARCHES["subject"], limit=1) == [["chief"], ["clerk"]]
    assert await service.pages("resource", SEARCHES["resource"], limit=1) == [["I-1"], ["I-2"]]
    assert await service.pages("action", SEARCHES["action"], limit=1) == [["amend"], ["view"]]
    assert await service.pages("action", SEARCHES["action"], limit=2) == [["amend", "view"]]
    body = SEARCHES["subject"]
    first = await service.ok("search/subject", body | {"page": {"limit": 1}})
    second = await service.ok(
        "search/subject", body | {"page": {"token": first["page"]["next_token"]}}
    )
    assert second == {"page": {"next_token": "", "count": 1}, "results": [user("clerk")]}
    none = await service.ok("search/subject", body | {"page": {"limit": 0}})
    assert (none["results"], bool(none["page"]["next_token"])) == ([], True)
    for limit in (-1, "1", 1.5, True):
        assert "page.limit" in await refusal(
            service, "search/subject", body | {"page": {"limit": limit}}
        )


async def test_the_metadata_names_every_endpoint_and_needs_no_token(modern_site):
    service = await start(modern_site, resource="https://pdp.example.com/mcp")
    response = await modern_site.http.get(f"{modern_site.origin}/.well-known/authzen-configuration")
    assert (response.status_code, response.headers["content-type"]) == (200, "application/json")
    base, metadata = "https://pdp.example.com", response.json()
    assert metadata.pop("policy_decision_point") == base
    assert metadata == {
        "access_evaluation_endpoint": f"{base}/access/v1/evaluation",
        "access_evaluations_endpoint": f"{base}/access/v1/evaluations",
        **{f"search_{kind}_endpoint": f"{base}/access/v1/search/{kind}" for kind in SEARCHES},
    }
    assert await service.allows("clerk", "view", "I-1")


async def test_the_routes_are_off_by_default(modern_site):
    service = await start(modern_site, decisions=None)
    assert (await service.post("evaluation", GOOD)).status_code == 404
    metadata = await modern_site.http.get(f"{modern_site.origin}/.well-known/authzen-configuration")
    assert metadata.status_code == 404
