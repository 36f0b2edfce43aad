"""A row is judged wherever its type turns up, also where `at` does not lead."""

import json
from uuid import UUID

import pytest
from fastmcp import FastMCP
from pydantic import BaseModel, computed_field, field_serializer

from tests.harness import PERMIT_ALL
from tests.servers import forbid

CLOSED = forbid("row:view", 'resource has project && resource.project == "closed"')


class Note(BaseModel):
    id: int
    project: str | None = None
    text: str = "open"
    replies: list["Note"] = []


def secret(id_=9):
    return Note(id=id_, project="closed", text="secret")


async def reply_of(site, function, rows="Note", policies=CLOSED, **entity):
    server = FastMCP("test")
    server.tool(function, name="notes")
    entities = {"Note": {"attributes": {"project": "String?"}} | entity}
    await site.start(
        server, PERMIT_ALL + policies, entities=entities, tools={"notes": {"rows": rows}}
    )
    reply = await site.user().call("notes")
    assert "secret" not in reply.raw
    return reply


@pytest.mark.parametrize("paths", [[""], ["", "replies"]])
async def test_no_forbidden_row_is_sent_at_any_depth(modern_site, paths):
    def notes() -> list[Note]:
        note = Note(id=5)
        for level in (4, 3, 2, 1):
            note = Note(id=level, replies=[secret(), note])
        return [note]

    rows = [{"entity": "Note", "at": at} for at in paths]
    assert (await reply_of(modern_site, notes, rows)).text.count('"open"') == 5


async def test_rows_beside_the_declared_ones_are_judged_too(modern_site):
    class Board(BaseModel):
        items: list[Note]
        pinned: Note | None
        by_team: dict[str, list[Note]]

    def notes() -> Board:
        teams = {"core": [Note(id=2), secret()], "secret": [secret()]}
        return Board(items=[Note(id=1)], pinned=secret(), by_team=teams)

    board = (await reply_of(modern_site, notes, {"entity": "Note", "at": "items"})).data
    assert (len(board["items"]), [*board["by_team"]], board.get("pinned")) == (1, ["core"], None)


async def test_rows_that_a_serializer_has_turned_into_prose_are_withheld(modern_site):
    class Board(BaseModel):
        items: list[Note]
        recent: list[Note]

        @field_serializer("recent")
        def titles(self, recent) -> str:
            return ", ".join(note.text for note in recent)

    def notes() -> Board:
        return Board(items=[Note(id=1)], recent=[secret()])

    board = (await reply_of(modern_site, notes, {"entity": "Note", "at": "items"})).data
    assert [*board] == ["items"]


@pytest.mark.parametrize(
    ("profile", "left"),
    [
        (json.dumps({"email": "secret", "city": "Oslo"}), {"profile": '{"city":"Oslo"}'}),
        ("email=secret; city=Oslo", {}),
    ],
)
async def test_a_guarded_field_inside_text(modern_site, profile, left):
    def notes() -> list[dict]:
        return [{"id": 1, "profile": profile}]

    policies = forbid("field:view")
    reply = await reply_of(modern_site, notes, policies=policies, guarded=["profile.email"])
    assert reply.data == [{"id": 1, **left}]


async def test_rows_in_json_lines_beside_the_rows(modern_site):
    rows = [{"id": 1, "email": "secret"}, {"id": 2, "email": "secret"}]

    def notes() -> dict:
        return {"items": rows, "export": "".join(f"{json.dumps(row)}\n" for row in rows)}

    (server := FastMCP("test")).tool(notes)
    policies = PERMIT_ALL + forbid("field:view") + forbid("row:view", 'resource == Note::"2"')
    tools = {"notes": {"rows": {"entity": "Note", "at": "items"}}}
    await modern_site.start(
        server, policies, entities={"Note": {"guarded": ["email"]}}, tools=tools
    )
    reply = await modern_site.user().call("notes")
    assert reply.data == {"items": [{"id": 1}], "export": '{"id":1}\n'}


async def test_a_serializer_in_a_map_cannot_give_a_guarded_field_away(modern_site):
    class Signed(BaseModel):
        id: int
        text: str
        email: str

        @field_serializer("text")
        def signed(self, text):
            return f"{text}, by {self.email[:6]}"

    def notes() -> dict[str, Signed]:
        return {"first": Signed(id=1, text="open", email="secret@example.com")}

    reply = await reply_of(modern_site, notes, policies=forbid("field:view"), guarded=["email"])
    assert reply.data == {"first": {"id": 1}}


async def test_a_key_that_looks_like_an_absent_attribute_makes_it_unknown(modern_site):
    def notes() -> list[dict]:
        return [{"id": 1}, {"id": 2, "project_id": "closed", "text": "secret"}]

    assert (await reply_of(modern_site, notes)).data == [{"id": 1}]


@pytest.mark.parametrize(
    ("test", "ids"),
    [("false", [1, 2, 3]), ('resource.share.lessThan(decimal("0.1"))', [1, 3])],
)
async def test_a_value_that_cedar_cannot_hold_matters_only_if_it_is_read(modern_site, test, ids):
    def notes() -> list[dict]:
        usual = {"share": 0.5, "due": "2026-01-01T00:00:00Z"}
        odd = [{}, {"share": 1 / 3}, {"due": "2026-01-01T00:00:00"}]
        return [{"id": id_, **usual, **more} for id_, more in enumerate(odd, 1)]

    attributes = {"share": "decimal", "due": "datetime"}
    policies = forbid("row:view", test)
    reply = await reply_of(modern_site, notes, policies=policies, attributes=attributes)
    assert [row["id"] for row in reply.data] == ids


@pytest.mark.parametrize("has_a_secret", [False, True])
async def test_a_computed_summary_goes_with_any_row_that_it_may_tell_of(modern_site, has_a_secret):
    class Page(BaseModel):
        items: list[Note]

        @computed_field
        def texts(self) -> list[str]:
            return [note.text for note in self.items]

        @computed_field
        def count(self) -> int:
            return len(self.items)

    def notes() -> Page:
        return Page(items=[Note(id=1), *[secret()] * has_a_secret])

    page = (await reply_of(modern_site, notes, {"entity": "Note", "at": "items"})).data
    assert ("texts" in page, page["count"]) == (not has_a_secret, 1 + has_a_secret)


async def test_an_envelope_with_an_id_is_no_row(modern_site):
    def notes() -> dict:
        return {"id": "request-1", "project": "closed", "items": [{"id": 1, "text": "open"}]}

    reply = await reply_of(modern_site, notes, {"entity": "Note", "at": "items"})
    assert reply.data == notes()


async def test_the_log_says_when_an_object_goes_for_looking_like_a_row(modern_site, caplog):
    def notes() -> list[dict]:
        return [{"id": 1, "text": "open", "link": {"id": 2, "project": "closed"}}]

    assert (await reply_of(modern_site, notes)).data == [{"id": 1, "text": "open"}]
    assert "another object looks like a Note" in caplog.text


async def test_a_field_rule_compares_a_row_in_the_spelling_of_the_callers_claims(modern_site):
    class Review(BaseModel):
        id: int
        author: UUID
        about: str
        text: str

    subject, server = str(UUID(int=2**127 - 1)).upper(), FastMCP("test")

    @server.tool
    def reviews() -> list[Review]:
        return [Review(id=1, author=UUID(int=1), about=subject, text="secret")]

    is_of_them = "resource.about == principal.subject && resource.author != principal.subject"
    review = {"attributes": {"author": "String", "about": "String"}, "guarded": ["text"]}
    await modern_site.start(
        server,
        PERMIT_ALL + forbid("field:view", is_of_them),
        entities={"Review": review},
        tools={"reviews": {"rows": "Review"}},
    )
    assert [*(await modern_site.user(subject).call("reviews")).data[0]] == ["id", "author", "about"]


async def test_a_forbidden_row_above_the_declared_ones_is_no_envelope(modern_site):
    def notes() -> dict:
        return {"id": 9, "project": "closed", "text": "secret", "items": [{"id": 1, "text": "a"}]}

    assert not (await reply_of(modern_site, notes, {"entity": "Note", "at": "items"})).ok


async def test_the_lists_in_a_tuple_keep_their_places(modern_site):
    def notes() -> tuple[list[Note], list[Note], list[Note]]:
        return [], [secret()], [Note(id=1)]

    assert list(map(len, (await reply_of(modern_site, notes)).data)) == [0, 0, 1]


async def test_at_names_a_key_of_a_map_and_never_a_field_of_its_values(modern_site):
    def notes() -> dict[str, list[Note]]:
        return {"replies": [Note(id=1), secret()]}

    reply = await reply_of(modern_site, notes, {"entity": "Note", "at": "replies"})
    assert [note["id"] for note in reply.data["replies"]] == [1]


async def test_the_caller_is_unknown_if_they_are_named_without_their_tenant(modern_site):
    authors = ["acme/user-1", "user-1", "user-2", None]

    def notes() -> list[dict]:
        return [{"id": number, "by": author} for number, author in enumerate(authors)]

    def sign(author: str) -> str:
        return "signed"

    (server := FastMCP("test")).tool(notes)
    server.tool(lambda id: "approved", name="approve")
    server.tool(sign)
    (modern_site.folder / "notes.json").write_text(json.dumps(notes()))
    is_own = "resource has by && resource.by == principal"
    await modern_site.start(
        server,
        PERMIT_ALL
        + forbid("row:view", is_own)
        + forbid("approve", is_own)
        + forbid("sign", "context.input.author == principal"),
        entities={"Note": {"attributes": {"by": "User?"}, "source": {"file": "notes.json"}}},
        tools={
            "notes": {"rows": "Note"},
            "sign": {"entities": {"author": "User"}},
            "approve": {"resource": {"entity": "Note", "argument": "id"}},
        },
    )
    user = modern_site.user()
    assert [row["id"] for row in (await user.call("notes")).data] == [2, 3]
    assert [n for n in range(4) if (await user.call("approve", {"id": n})).ok] == [2, 3]
    assert [one for one in authors[:3] if (await user.call("sign", {"author": one})).ok] == [
        "user-2"
    ]


@pytest.mark.parametrize(
    ("test", "warned"),
    [('resource.level == "secret"', ["level"]), ('resource == Note::"7"', ["id"]), ("true", [])],
)
async def test_a_serializer_on_a_tested_value_is_warned_of(modern_site, caplog, test, warned):
    class Note(BaseModel):
        id: int
        level: str

        @field_serializer("id", "level")
        def for_display(self, value) -> str:
            return f"<{value}>"

    def notes() -> list[Note]: ...

    (server := FastMCP("test")).tool(notes)
    config = {"entities": {"Note": {"attributes": {"level": "String"}}}}
    policies = PERMIT_ALL + forbid("row:view", test)
    await modern_site.start(server, policies, tools={"notes": {"rows": "Note"}}, **config)
    assert [
        name for name in ("id", "level") if f'a serializer on "{name}"' in caplog.text
    ] == warned


async def test_rows_that_would_pass_inside_another_result_are_warned_of(modern_site, caplog):
    class Brief(BaseModel):
        id: int
        salary: str

    class Person(BaseModel):
        id: int
        vip: bool
        salary: str
        boss: Brief

    class Team(BaseModel):
        id: int
        members: list[Person]

    def people() -> list[Person]: ...

    def teams() -> list[Team]: ...

    server = FastMCP("test", tools=[people, teams])
    entities = {"Person": {"attributes": {"vip": "Bool"}, "guarded": ["salary"]}, "Team": {}}
    tools = {"people": {"rows": "Person"}, "teams": {"rows": "Team"}}
    await modern_site.start(server, entities=entities, tools=tools)
    assert 'teams has a Person at "members", which is not filtered' in caplog.text
    assert 'people has an object of another type at "boss"' in caplog.text
