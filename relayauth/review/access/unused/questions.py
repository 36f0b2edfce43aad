"""Keys under which an answer is remembered. Lines alike in all that policies read share one."""

from datetime import datetime
from typing import NamedTuple

from relayauth.audit.reading import Event
from relayauth.cache import memoized
from relayauth.core.expression import RESOURCE, Is, Path, operands_of
from relayauth.core.policies import Slice
from relayauth.policy.cedar.context import common_context
from relayauth.review.access.unused.holdings import Holding, digest_of
from relayauth.review.access.unused.lines import action_in, row_actions
from relayauth.review.project import Project

JUDGED = (
    "event", "tool", "input", "entities", "history", "confirmed", "approvals", "derived_scopes",
    "requester", "rows", "row_attributes", "entity", "method", "policy_version", "fields_removed",
    "fields_masked",
)  # fmt: skip
"""The fields of a line, beside its caller and its time, that deciding it again depends on."""

_NOW, _LOCAL = ("context", "now"), ("context", "local")


class _Reads(NamedTuple):
    """What some policies read of the things that differ between most lines."""

    times: list[Path]
    auth_time: bool
    id: bool


class Questions:
    def __init__(self, project: Project) -> None:
        self._project = project
        self._reads = memoized("question_reads", 4096)(self._reads_of)

    def key_of(self, event: Event, time: datetime, holding: Holding) -> bytes:
        is_a_result = event["event"] == "result"
        reads = self._reads(holding.caller.tenant, None if is_a_result else action_in(event))
        values = {field: event.get(field) for field in JUDGED}
        if is_a_result and not reads.id:
            values["rows"] = _without_ids(event)
        if reads.times:
            context = common_context(self._project.settings, holding.caller, time.timestamp())
            for _, name, *inner in reads.times:
                values[".".join([name, *inner])] = repr(
                    context[name][inner[0]] if inner else context[name]
                )
        return (holding.key if reads.auth_time else holding.claims) + digest_of(values)

    def _reads_of(self, tenant: str, name: str | None) -> _Reads:
        """Find whether an action's policies read the time, the sign-in time or the resource's id.

        With no name, the policies are those on rows and fields.
        """
        if name is None:
            actions = row_actions(self._project, tenant)
        elif name in self._project.operations:
            actions = [self._project.action_for(tenant, name)]
        else:
            actions = []
        sliced = Slice(tuple(policy for action in actions for policy in action.policies_of(tenant)))
        paths = {node.path for node in sliced.reads}
        times = {path for path in paths if path[:2] in (_NOW, _LOCAL)}
        reads_it_all = ("context",) in paths
        reads_the_token = reads_it_all or ("context", "token") in paths
        uses = (node for node in sliced.nodes() if RESOURCE in operands_of(node))
        return _Reads(
            times=[_NOW] if reads_it_all else sorted(times),
            auth_time=reads_the_token or "auth_time" in sliced.attribute_names,
            id=not all(isinstance(node, Is) for node in uses),
        )


def _without_ids(event: Event) -> object:
    """Return a result's rows as a count for each type, so that like results share a cache key.

    The ids stay if a policy has followed an attribute to an entity of the rows' own type.
    """
    rows, entities = event.get("rows"), event.get("entities", {})
    if not (isinstance(rows, dict) and isinstance(entities, dict)):
        return rows
    if rows.keys() & entities.keys() or not all(isinstance(ids, list) for ids in rows.values()):
        return rows
    return [(type_, len(ids)) for type_, ids in rows.items()]
