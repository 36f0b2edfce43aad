"""Reading the log of a period, and entering what each line needed in the ledgers.

The first reading keeps enough grants for each line as it comes. Further readings decide the lines
again with only what is kept in the end, until one of them has had to keep nothing more.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from datetime import datetime
from itertools import islice
from pathlib import Path

from pydantic import ValidationError

from relayauth.audit.period import Period
from relayauth.audit.reading import Event, Skipped, read_events
from relayauth.cache import Cache, memoized
from relayauth.errors import RelayAuthError
from relayauth.review.access.directory import Memberships
from relayauth.review.access.people import PersonKey, Sightings, person_in
from relayauth.review.access.unused import lines
from relayauth.review.access.unused.books import Books
from relayauth.review.access.unused.coverage import Coverage
from relayauth.review.access.unused.holdings import Holding, Holdings
from relayauth.review.access.unused.lines import UndecidableError, action_in, count_in
from relayauth.review.access.unused.needs import NeedFinder
from relayauth.review.access.unused.questions import JUDGED, Questions
from relayauth.review.access.unused.traces import Traces
from relayauth.review.access.unused.uses import ListUse, Use
from relayauth.review.project import Project

Progress = Callable[[int, int], None]
"""Takes the number of the reading, and how many of its lines are done."""

_KEPT_ANSWERS = 100_000
_PROGRESS_EVERY = 2000
_DECIDED = ""
_OF_A_CALLER = ("subject", "client", "scopes", "principal", "token")


class LogSurvey:
    def __init__(
        self,
        project: Project,
        logs: Sequence[Path],
        period: Period,
        tenants: Collection[str],
        memberships: Memberships,
    ) -> None:
        self._project = project
        self._logs = logs
        self._period = period
        self._tenants = tenants
        self._holdings = Holdings(project, memberships)
        self._questions = Questions(project)
        self._finder = NeedFinder()
        self._answers: Cache[object, str] = Cache("lines_decided", _KEPT_ANSWERS, by_age=True)
        self._has_unlike_versions = memoized("unlike_versions", 4096)(lines.has_unlike_versions)
        self._last_line: Event | None = None
        self.books = Books(project, memberships)
        self.traces = Traces(project)
        self.sightings = Sightings()
        self.coverage = Coverage(period, project.engine.version)
        self.calls: defaultdict[PersonKey, Counter[str]] = defaultdict(Counter)
        """How often each person was allowed each action."""

    async def read(self, progress: Progress) -> None:
        """Read the log for the first time, and enter what each line held and needed.

        Raises RelayAuthError if the period has no line.
        """
        skipped = Skipped()
        for number, event, time in self._lines(skipped):
            self._last_line = event
            self.coverage.note(time, event.get("policy_version"))
            self.sightings.note(event, time)
            await self._enter(event, time, number)
            if number % _PROGRESS_EVERY == 0:
                progress(1, number)
        self.coverage.unreadable = len(skipped)
        if self._last_line is None:
            others = f", and {len(skipped):,} that are not audit events" if skipped else ""
            raise RelayAuthError(
                f"the audit log has no line {self._period}{others}, so nothing shows what is used"
            )
        self.traces.finish()

    async def check(self, progress: Progress) -> None:
        """Read the log again until every line is allowed with only the kept grants.

        Lines that have been added to the log meanwhile are left out.
        """
        reading = 1
        while self.books.begin_a_reading():
            reading, last_line = reading + 1, None
            for number, event, time in islice(self._lines(Skipped()), self.coverage.lines):
                last_line = event
                if (person := person_in(event)) and self.books.must_check(person, event, number):
                    await self._decide(event, time, number, await self._holding(event))
                if number % _PROGRESS_EVERY == 0:
                    progress(reading, number)
            if last_line != self._last_line:
                raise RelayAuthError(
                    "the audit log is read more than once, and it has changed meanwhile, "
                    "as when it is rotated; run the command again"
                )

    def _lines(self, skipped: Skipped) -> Iterator[tuple[int, Event, datetime]]:
        number = 0
        for event in read_events(self._logs, skipped):
            time, tenant = datetime.fromisoformat(event["time"]), event.get("tenant")
            is_wanted = not isinstance(tenant, str) or tenant in self._tenants
            if is_wanted and self._period.includes(time):
                number += 1
                yield number, event, time

    async def _enter(self, event: Event, time: datetime, number: int) -> None:
        person = person_in(event)
        holding = await self._holding(event) if person else None
        known = holding if isinstance(holding, Holding) else None
        self.traces.note(event, person, known if "principal" in event else None)
        self.books.note_what_is_not_decided(event, person, number)
        if person is None or holding is None:
            return
        self.books.note_held(person, event, known)
        if _is_an_allowed_call(event):
            self.calls[person][action_in(event)] += 1
        why = await self._decide(event, time, number, holding)
        if why == _DECIDED:
            self.coverage.decided += 1
        elif why is not None:
            self.coverage.undecided[why] += 1
            self.books.doubt_the_line(person, event, why)
            self.traces.note_undecided(event, why)

    async def _holding(self, event: Event) -> Holding | str:
        """Return the Holding of a line's caller, or a text that says why there is none."""
        if isinstance(cut := event.get("cut"), dict) and not cut.keys().isdisjoint(_OF_A_CALLER):
            return lines.CUT
        try:
            return await self._holdings.of(event) or lines.NOT_LET_IN
        except ValidationError:
            return lines.MALFORMED

    async def _decide(
        self, event: Event, time: datetime, number: int, holding: Holding | str
    ) -> str | None:
        """Decide a line again, and keep the grants that it needed.

        Returns `_DECIDED`, or the reason why it cannot be decided, or None if the line allowed
        nothing.
        """
        is_a_result = event["event"] == "result" and count_in(event, "rows_kept") > 0
        is_a_result = is_a_result and event.get("outcome") == "allow"
        is_a_listing = event["event"] in ("list", "request") and event.get("outcome") == "allow"
        if not (is_a_result or is_a_listing or _is_an_allowed_call(event)):
            return None
        if isinstance(holding, str):
            return holding
        if isinstance(cut := event.get("cut"), dict) and not cut.keys().isdisjoint(JUDGED):
            return lines.CUT
        if not is_a_listing and ("principal" not in event or (is_a_result and "rows" not in event)):
            return lines.OLDER_FORMAT

        accounts, key = (
            self.books.accounts_of(holding),
            self._questions.key_of(event, time, holding),
        )
        if (why := self._answers.get((key, accounts.revision))) is None:
            try:
                use, purpose = await self._use_in(event, holding)
                await self._finder.keep_enough(accounts, use, purpose, number)
                why = _DECIDED
            except UndecidableError as error:
                why = str(error)
            self._answers.put((key, accounts.revision), why)
        if why == _DECIDED and is_a_result:
            named = sum(map(len, event["rows"].values()))
            return lines.PAST_THE_BOUND if count_in(event, "rows_kept") > named else why
        return why

    async def _use_in(self, event: Event, holding: Holding) -> tuple[Use, str]:
        """Return what a line allowed as a Use, and the reason to give for a grant that it needs.

        Raises UndecidableError.
        """
        if event["event"] == "result":
            rows, judged = await lines.given_rows(event, holding)
            self.traces.policies.note_rows(holding.principal, judged)
            return rows, f"rows or fields from {event.get('tool')}"
        if event["event"] in ("list", "request"):
            listing = ListUse(event.get("method") == "tools/list")
            if await listing.answer(holding.principal) != "allowed":
                raise UndecidableError(lines.DENIED_TODAY)
            return listing, str(event.get("method"))
        if self._has_unlike_versions(self._project, holding.caller.tenant, action_in(event)):
            raise UndecidableError(lines.SEVERAL_VERSIONS)
        return await lines.allowed_call(event, holding), action_in(event)


def _is_an_allowed_call(event: Event) -> bool:
    """Whether a line is an allowed call or decision, or an answer to another's request.

    Whoever denies another's request needs the same permit as whoever approves it.
    """
    if event["event"] == "approval":
        is_an_answer = event.get("outcome") in ("approved", "denied")
        return is_an_answer and event.get("requester") != event.get("subject")
    return event["event"] in ("call", "decision") and event.get("outcome") == "allow"
