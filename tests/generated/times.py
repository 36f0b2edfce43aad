"""A tenant's time zone, a clock that stands still, and rules on the local time."""

import random
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

ZONES = [
    "Europe/Berlin",
    "America/Los_Angeles",
    "America/St_Johns",
    "Asia/Kathmandu",
    "Australia/Lord_Howe",
    "Pacific/Kiritimati",
]


class LocalTime:
    """The server reads its time from `clock`, so no call can straddle a minute or an hour."""

    def __init__(self, seed):
        chance = random.Random(f"times {seed}")
        self.zone = ZoneInfo(chance.choice(ZONES))
        month, day = chance.choice([1, 7]), chance.randint(1, 28)
        hour, minute = chance.choice([0, 0, 9, 17, 23]), chance.choice([0, 30, 59])
        self._opening = datetime(2040, month, day, hour, minute, tzinfo=self.zone)
        self.now = self._opening.timestamp() - chance.randint(0, 1)

    def clock(self):
        return self.now

    @property
    def context(self):
        """What `context.local` should be now."""
        local = datetime.fromtimestamp(self.now, UTC).astimezone(self.zone)
        return {
            "weekday": local.weekday() + 1,
            "hour": local.hour,
            "minute": local.minute,
            "date": f"{local:%Y-%m-%d}",
        }

    @property
    def is_open(self):
        """A Cedar condition that holds once a week, from the opening to the end of that hour."""
        opening = self._opening
        return (
            f"context.local.weekday == {opening.weekday() + 1} && "
            f"context.local.hour == {opening.hour} && context.local.minute >= {opening.minute}"
        )

    @property
    def is_opening_day(self):
        """A Cedar condition that holds from the first opening to the end of that hour."""
        return f'context.local.date == "{self._opening:%Y-%m-%d}" && {self.is_open}'

    def later_moments(self):
        """The second before an opening, and the opening, once daylight saving has changed."""
        opening = (self._opening + timedelta(weeks=26)).timestamp()  # the same time on the wall
        return [opening - 1, opening]
