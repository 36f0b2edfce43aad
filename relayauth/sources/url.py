"""Finds rows at an HTTP service, with one GET for each id."""

import asyncio
import json
import re
import unicodedata
from collections.abc import Callable, Hashable, Mapping
from typing import Any, Protocol
from urllib.parse import quote

import httpx

from relayauth.config.fields import loosely
from relayauth.config.limits import nested_too_deep, too_many_values
from relayauth.config.model import EntityType
from relayauth.config.services import Source
from relayauth.pauses import PausedError, Pauses, is_rate_limit, seconds_asked_for
from relayauth.policy.plans.entities import ABSENT_ROW, Found, Missing, Row
from relayauth.policy.spelling.kinds import spell_or_keep
from relayauth.replies import read_capped
from relayauth.shares import Shares
from relayauth.sources.file import no_repeated_keys
from relayauth.sources.rows import Spell, field_of, read

_AT_ONCE = 16
_CONNECTIONS = 128
_ABOUT_THE_ID = (400, 414, 422)


class Headers(Protocol):
    """Supplies the headers of each request to a service.

    `subject` stands for the caller's token.
    """

    def holder(self, subject: Any) -> Hashable: ...
    async def headers(self, subject: Any) -> Mapping[str, str]: ...
    def forget(self, subject: Any) -> None: ...


class UrlRows:
    """Finds rows by sending a GET for each id to a source's URL, several at a time."""

    def __init__(
        self,
        source: Source,
        entity: EntityType | None,
        client: Callable[[], httpx.AsyncClient],
        headers: Headers,
        spell: Spell,
        clock: Callable[[], float],
    ) -> None:
        self._spell = spell
        self._source = source
        self._entity = entity
        self._client = client
        self._headers = headers
        self._connections = Shares(_CONNECTIONS)
        self._clock = clock
        self._pauses = Pauses(clock)

    async def find(self, ids: list[str], tenant: str, subject: Any) -> Found:
        headers = {"Accept": "application/json", "User-Agent": "relayauth"}
        headers |= await self._headers.headers(subject)
        found: Found = {}
        waiting = iter(ids)

        async def work() -> None:
            for id_ in waiting:
                async with self._connections.place(tenant):
                    found[id_] = await self._get(id_, tenant, subject, headers)

        async with asyncio.TaskGroup() as group:
            for _ in range(min(len(ids), _AT_ONCE)):
                group.create_task(work())
        return found

    async def _get(
        self, id_: str, tenant: str, subject: Any, headers: Mapping[str, str]
    ) -> Row | Missing:
        # Percent-encoding does not make these ids safe: many servers decode %2F and %2E before they
        # route.
        if not id_ or any(re.fullmatch(r"\.\.? *(;.*)?", part) for part in re.split(r"[/\\]", id_)):
            return Missing("its id would move a URL's path")
        self._refuse_if_paused(tenant, subject)
        url = str(self._source.url).replace("{tenant}", quote(tenant, safe=""))
        request = httpx.Request("GET", url.replace("{id}", quote(id_, safe="")), headers=headers)
        response = await self._client().send(request, stream=True, follow_redirects=False)
        if (body := await read_capped(response)) is None:
            return Missing("the reply is over the limit of 4 MiB")
        status, credentials = response.status_code, self._source.credentials
        self._pause_if_asked(response, tenant, subject)
        if status in (404, 410):
            return ABSENT_ROW
        if status in _ABOUT_THE_ID or (status == 403 and credentials and credentials.is_delegated):
            return Missing(f"the source answered HTTP {status}")
        if status == 401:
            self._headers.forget(subject)
        if status != 200:
            raise ValueError(f"it answered HTTP {status}")
        document = _parsed(body)
        if "next" in response.links or field_of(document, "@odata.nextLink"):
            return Missing("the reply is only the first of several pages")
        return self._row(document, id_, tenant)

    def _pause_if_asked(self, response: httpx.Response, tenant: str, subject: Any) -> None:
        """Raise if the service is overloaded or limits our rate, and pause for as long as it asks.

        The pause is for that tenant alone, and for that user alone if the request was in their
        name.
        """
        status = response.status_code
        if not (status == 503 or is_rate_limit(status, response.headers)):
            self._pauses.note_answer(tenant)
            return
        if seconds := seconds_asked_for(status, response.headers, self._clock()):
            self._pauses.begin(tenant, self._user(subject), seconds, f"it answered HTTP {status}")
            self._refuse_if_paused(tenant, subject)
        raise ValueError(f"it answered HTTP {status}")

    def _refuse_if_paused(self, tenant: str, subject: Any) -> None:
        if pause := self._pauses.of(tenant, self._user(subject)):
            seconds = pause.until - self._clock()
            raise PausedError(f"{pause.why}, and asked us to wait", seconds)

    def _user(self, subject: Any) -> Hashable:
        credentials = self._source.credentials
        return self._headers.holder(subject) if credentials and credentials.is_delegated else None

    def _row(self, document: Any, id_: str, tenant: str) -> Row | Missing:
        for step in filter(None, self._source.at.split(".")):
            if not isinstance(document, dict) or step not in document:
                return Missing(f'the reply has no "{step}" on the way to "{self._source.at}"')
            document = document[step]
        if document is None:
            return ABSENT_ROW
        if not isinstance(document, dict):
            return Missing("the reply is not one object; say where the row is with `at`")
        if (entity := self._entity) is None:
            return read(None, document, tenant)
        # A server may take several spellings of an id, and a forbid names only one.
        if (own := field_of(document, entity.id)) is not None:
            is_the_same = self._spell(str(own)) == self._spell(id_)
            return (
                read(entity, document, tenant)
                if is_the_same
                else Missing("the reply has another id")
            )
        if re.search(r"[/\\]", id_):
            return Missing("its id has a slash, so the reply must have the id to show what it is")
        if set(map(loosely, document)).isdisjoint(map(loosely, entity.attributes)):
            return Missing(
                f'the reply has neither "{entity.id}" nor any attribute; have it carry its id'
            )
        return read(entity, document, tenant, {entity.id: _as_a_service_may_read})


def _as_a_service_may_read(id_: str) -> str:
    text = unicodedata.normalize("NFKC", id_).strip().casefold()
    return spell_or_keep("number", spell_or_keep("uuid", text))


def _parsed(body: bytes) -> Any:
    if nested_too_deep(body) or too_many_values(body):
        raise ValueError("its reply is over the limits for JSON")
    try:
        return json.loads(body, object_pairs_hook=no_repeated_keys)
    except ValueError as error:
        raise ValueError(f"its reply is not JSON: {getattr(error, 'msg', error)}") from None
