"""The parts of the context that calls and rows have in common: `token`, `now` and `local`."""

from collections.abc import Container
from datetime import datetime
from zoneinfo import ZoneInfo

from cedarpy.pst import FrozenMap

from relayauth.caller import Caller
from relayauth.config.settings import Settings
from relayauth.core.values import Datetime, Value
from relayauth.policy.cedar.shapes import Record, Scalar, SetOf

_TEXT, _NUMBER = Scalar("String"), Scalar("Long")

TOKEN = Record(
    {
        "actors": SetOf(_TEXT),
        "actor": _TEXT,
        "auth_time": Scalar("datetime"),
        "acr": _TEXT,
        "amr": SetOf(_TEXT),
    },
    optional=frozenset({"actor", "auth_time", "acr", "amr"}),
)
LOCAL = Record({"weekday": _NUMBER, "hour": _NUMBER, "minute": _NUMBER, "date": _TEXT})
COMMON_KEYS = ("token", "now", "local")


def common_context(
    settings: Settings, caller: Caller, now: float, keys: Container[str] = COMMON_KEYS
) -> dict[str, Value]:
    context: dict[str, Value] = {}
    if "token" in keys:
        context["token"] = token_of(caller)
    if "now" in keys:
        context["now"] = Datetime(int(now * 1000))
    if "local" in keys:
        local = datetime.fromtimestamp(int(now), zone_of(settings, caller.tenant))
        parts = (local.isoweekday(), local.hour, local.minute, local.date().isoformat())
        context["local"] = FrozenMap(zip(LOCAL.fields, parts, strict=True))
    return context


def zone_of(settings: Settings, tenant: str) -> ZoneInfo:
    return ZoneInfo(settings.tenants[tenant].timezone if tenant in settings.tenants else "UTC")


def token_of(caller: Caller) -> Value:
    signed_in = caller.auth_time
    parts = {
        "actors": frozenset(caller.actors),
        "actor": caller.actors[0] if caller.actors else None,
        "auth_time": None if signed_in is None else Datetime(int(signed_in * 1000)),
        "acr": caller.acr,
        "amr": caller.amr,
    }
    return FrozenMap((name, value) for name, value in parts.items() if value is not None)
