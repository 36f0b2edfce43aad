"""Sliding windows in Redis's sorted sets, on Redis's clock and not a replica's.

Cedar cannot run inside Redis. So a batch is judged on what its windows held when this process last
saw them, and one script stores its changes only if they still hold just that. If they do not, the
script sends what they hold now and gives this process the turn at those windows. While it has the
turn no other process writes there, so its second try succeeds. The turn only saves work: the
comparison alone makes the result exact, even if the turn has lapsed.
"""

import asyncio
import json
import math
import random
import secrets
import time
from collections.abc import Awaitable, Callable, Sequence
from typing import Any, NamedTuple, assert_never

from relayauth.cache import Cache
from relayauth.errors import UnavailableError
from relayauth.state.batching import Batch
from relayauth.windows import Mark, Tallies, Tally, Window, marks_after, tally_between

RunScript = Callable[[str, str, list[str], str, bool], Awaitable[str]]
"""Takes a tenant, a script, its keys, its argument, and whether it may safely be sent twice."""

_ENTRIES = "relayauth:uses:"
_TURN = "relayauth:turn:"
_TURN_MILLISECONDS = 1000
_LONGEST_WAIT = 10
_REMEMBERED_BYTES = 8_000_000
_NOTHING = "{}"

# KEYS has each window's entries, and then each window's turn. An entry's score is the time at which
# it was recorded. The score of a use is the time at which it stops counting.
_SCRIPT = """
local asked = cjson.decode(ARGV[1])
local windows, count = asked.windows, #asked.windows
local clock = redis.call('TIME')
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)
local moment = now

local function edge(window)
  return string.format('%.0f', window.kind == 'uses' and moment or moment - window.ms)
end

local function state_of(key, window)
  local after = '(' .. edge(window)
  if window.kind == 'amounts' then
    local first = redis.call('ZRANGEBYSCORE', key, after, '+inf', 'LIMIT', 0, 1)[1]
    return cjson.encode({redis.call('ZRANGE', key, -1, -1)[1], first})
  elseif window.kind == 'members' then
    return cjson.encode(redis.call('ZRANGEBYSCORE', key, after, '+inf'))
  end
  local size = redis.call('ZCOUNT', key, after, '+inf')
  if size == 0 then return '{}' end
  local from_end = -math.min(size, math.max(window.limit, 1))
  local ends = window.kind == 'uses' and redis.call('ZRANGE', key, from_end, from_end, 'WITHSCORES')
  return cjson.encode({size, ends and ends[2] or '0'})
end

local function write(key, window)
  if window.clear then redis.call('UNLINK', key) end
  if #window.add == 0 then return end
  local expired = redis.call('ZCOUNT', key, '-inf', edge(window))
  if expired > 0 then
    redis.call('ZREMRANGEBYRANK', key, 0, math.min(expired, 1000 + #window.add) - 1)
  end
  local score = window.kind == 'uses' and now + window.ms or now
  if window.kind == 'amounts' then -- they must stay in order, though the clock be put back
    score = math.max(score, tonumber(redis.call('ZRANGE', key, -1, -1, 'WITHSCORES')[2] or 0))
  end
  for _, member in ipairs(window.add) do redis.call('ZADD', key, score, member) end
  if redis.call('PTTL', key) < window.ms then redis.call('PEXPIRE', key, window.ms) end
end

local turns = 0
for i = 1, asked.owner and count or 0 do
  local holder = redis.call('GET', KEYS[count + i])
  if holder and holder ~= asked.owner then return cjson.encode({outcome = 'busy'}) end
  if holder then turns = turns + 1 end
end
if turns == count and asked.moment then moment = asked.moment end

local states, is_as_seen = {}, true
for i, window in ipairs(windows) do
  states[i] = state_of(KEYS[i], window)
  is_as_seen = is_as_seen and states[i] == window.seen
end
for i, window in ipairs(asked.owner and windows or {}) do
  if not is_as_seen then
    redis.call('SET', KEYS[count + i], asked.owner, 'PX', asked.turn)
  else
    if turns > 0 then redis.call('DEL', KEYS[count + i]) end
    if window.clear or #window.add > 0 then
      write(KEYS[i], window)
      states[i] = state_of(KEYS[i], window)
    end
  end
end
local outcome = is_as_seen and 'stored' or 'changed'
return cjson.encode({outcome = outcome, moment = moment, states = states})
"""


class _Seen(NamedTuple):
    """What the script said of one window."""

    state: str = _NOTHING
    clock_offset: float = 0
    """Added to `time.monotonic`, it gives about the time on Redis's clock."""


class RedisWindows:
    def __init__(self, run_script: RunScript) -> None:
        self._run_script = run_script
        self._seen: Cache[Window, _Seen] = Cache(
            "redis_windows", _REMEMBERED_BYTES, weight=lambda seen: 400 + len(seen.state)
        )

    async def tallies(self, tenant: str, windows: Sequence[Window]) -> Tallies:
        reply = await self._ask(tenant, windows, {"windows": list(map(_described, windows))})
        return dict(zip(windows, map(_tally, windows, self._note(windows, reply)), strict=True))

    async def store(self, batch: Batch) -> None:
        windows, deadline = batch.windows, time.monotonic() + _LONGEST_WAIT
        seen = [self._seen.get(window) or _Seen() for window in windows]
        asked: dict[str, Any] = {"owner": secrets.token_hex(8), "turn": _TURN_MILLISECONDS}
        while time.monotonic() < deadline:
            tallies = dict(zip(windows, map(_tally, windows, seen), strict=True))
            if batch.is_slow:
                await asyncio.to_thread(batch.work_on, tallies)
            else:
                batch.work_on(tallies)
            asked["windows"] = list(map(_with_changes, windows, seen, tallies.values()))
            reply = await self._ask_in_turn(str(batch.lane), windows, asked, deadline)
            seen = self._note(windows, reply)
            if reply["outcome"] == "stored":
                return
            asked["moment"] = reply["moment"]
        raise UnavailableError(f"Redis: a history has changed without pause for {_LONGEST_WAIT} s")

    async def _ask_in_turn(
        self, tenant: str, windows: Sequence[Window], asked: dict[str, Any], deadline: float
    ) -> Any:
        pause = 0.001
        while (reply := await self._ask(tenant, windows, asked))["outcome"] == "busy":
            if time.monotonic() > deadline:
                raise UnavailableError(f"Redis: no turn at a history came in {_LONGEST_WAIT} s")
            await asyncio.sleep(random.uniform(0, pause))
            pause = min(2 * pause, 0.02)
        return reply

    async def _ask(self, tenant: str, windows: Sequence[Window], asked: dict[str, Any]) -> Any:
        keys = [prefix + window.key for prefix in (_ENTRIES, _TURN) for window in windows]
        text, only_reads = json.dumps(asked, ensure_ascii=False), "owner" not in asked
        return json.loads(await self._run_script(tenant, _SCRIPT, keys, text, only_reads))

    def _note(self, windows: Sequence[Window], reply: Any) -> list[_Seen]:
        offset = reply["moment"] / 1000 - time.monotonic()
        pairs = zip(windows, reply["states"], strict=True)
        return [self._seen.put(window, _Seen(state, offset)) for window, state in pairs]


def _described(window: Window) -> dict[str, Any]:
    return {"kind": window.kind, "ms": milliseconds(window.seconds), "limit": window.limit}


def _with_changes(window: Window, seen: _Seen, tally: Tally) -> dict[str, Any]:
    match window.kind:
        case "amounts":
            has_a_last = tally.new_amounts and seen.state != _NOTHING and not tally.is_cleared
            last = _mark(json.loads(seen.state)[0]) if has_a_last else None
            # Entries of one millisecond are ordered by their text, so the number has a fixed width.
            added = [
                f"{number:016} {before} {after}"
                for number, before, after in marks_after(last, tally.new_amounts)
            ]
        case "uses":
            added = [secrets.token_hex(8) for _ in tally.new_amounts]
        case "members" | "index":
            added = list(tally.new_members)
        case _:
            assert_never(window.kind)
    return _described(window) | {"seen": seen.state, "clear": tally.is_cleared, "add": added}


def _tally(window: Window, seen: _Seen) -> Tally:
    if seen.state == _NOTHING:
        return Tally(wait=window.seconds)
    state = json.loads(seen.state)
    match window.kind:
        case "amounts":
            last, *first = map(_mark, state)
            return tally_between(first[0], last) if first else Tally()
        case "uses" | "index":
            size, ends = state
            return Tally(size, wait=float(ends) / 1000 - time.monotonic() - seen.clock_offset)
        case "members":
            return Tally(len(state), members=frozenset(state))
        case _:
            assert_never(window.kind)


def _mark(member: str) -> Mark:
    return Mark(*map(int, member.split()))


def milliseconds(seconds: float) -> int:
    return max(1, math.ceil(seconds * 1000))
