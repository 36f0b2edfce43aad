"""How much of a call's time its decision can depend on."""

from collections.abc import Mapping
from itertools import chain

from relayauth.access.principal import Principal
from relayauth.policy.action import Action
from relayauth.policy.cedar.context import common_context

_OF_THE_TIME = ("now", "local")


class ClockReads:
    """What the policies read of `context.now` and `context.local`, for one caller and action.

    Two calls that are alike but for their times get the same decision if these values are equal.
    """

    def __init__(self, principal: Principal, action: Action) -> None:
        self._principal = principal
        conditions = (condition for _, condition in action.effects.counts_towards.values())
        readings = chain(action.readings, *(found.readings for found in conditions if found))
        self.paths: set[tuple[str, ...]] = set()
        """The paths that are read below `context`, such as `("local", "hour")`."""
        for reading in readings:
            for read in principal.needs(reading).sliced.reads:
                if read.path == ("context",):
                    self.paths.update((key,) for key in _OF_THE_TIME)
                elif read.path[0] == "context" and read.path[1] in _OF_THE_TIME:
                    self.paths.add(read.path[1:3])
        self._keys = {path[0] for path in self.paths}

    def values_at(self, now: float) -> tuple[object, ...]:
        principal = self._principal
        context = common_context(principal.engine.settings, principal.caller, now, self._keys)
        values: list[object] = []
        for key, *below in sorted(self.paths):
            value = context[key]
            values.append(value.get(below[0]) if below and isinstance(value, Mapping) else value)
        return tuple(values)
