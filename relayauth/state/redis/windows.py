"""Sliding windows in Redis's sorted sets, on Redis's clock and not a replica's.

Cedar cannot run inside Redis. So a batch is judged on what its windows held when this process last
saw them, and one script stores its changes only if they still hold just that. If they do not, the
script sends what they hold now and gives this process the turn at those windows. While it has the
turn no other process writes there, so its second try succeeds. The turn only saves work: the
comparison alone makes the result exact, even if the turn has lapsed.

Processes get the turn in the order in which they asked. Each window has a queue, and a batch joins
the queues of all its windows at once, so no two batches can wait for each other.
"""

import asyncio
import json
import math
import secrets
import time
from collections.abc import Sequence
from typing import Any, NamedTuple, assert_never

from relayauth.cache import Cache
from relayauth.errors import UnavailableError
from relayauth.state.batching import StepBatch
from relayauth.state.redis.servers import Servers
from relayauth.windows import Mark, Tallies, Tally, Window, marks_after, tally_between

_SHORTEST_TURN = 1
"""The seconds that a turn lasts at least. A process that dies while it waits loses its place in a
queue after as long."""
_LONGEST_TURN = 8
_LONGEST_STANDSTILL = 10
"""A batch waits for as long as its queues move, and for this many seconds if they do not."""
_MOST_TRIES = 6
_PAUSE_PER_PLACE = 0.001
_LONGEST_PAUSE = 0.05
_REMEMBERED_BYTES = 8_000_000
_NOTHING = "{}"

# KEYS has each window's entries, and then each window's queue. An entry's score is the time at
# which it was recorded. The score of a use is the time at which it stops counting. A queue is a
# JSON list of places, each with its owner and the time at which it lapses.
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

-- The places of the other owners, and then the position and the lapse of this owner's place.
local function queue_at(key)
  local others, position, lapses = {}, nil, nil
  for _, place in ipairs(cjson.decode(redis.call('GET', key) or '[]')) do
    -- No place lasts longer than the longest turn, unless the clock has been put back.
    if place.lapses > now and place.lapses <= now + asked.longest_turn then
      if place.owner == asked.owner then
        position, lapses = #others + 1, place.lapses
      else
        table.insert(others, place)
      end
    end
  end
  return {others = others, position = position, lapses = lapses}
end

local function save_queue(key, places)
  local last = now
  for _, place in ipairs(places) do last = math.max(last, place.lapses) end
  if #places == 0 then return redis.call('DEL', key) end
  redis.call('SET', key, cjson.encode(places), 'PX', last - now)
end

local queues, is_queued, ahead = {}, asked.owner ~= nil, 0
for i = 1, asked.owner and count or 0 do
  queues[i] = queue_at(KEYS[count + i])
  is_queued = is_queued and queues[i].position ~= nil
end
for _, queue in ipairs(queues) do
  if not is_queued then queue.position = #queue.others + 1 end
  ahead = math.max(ahead, queue.position - 1)
end

local function keep_places(milliseconds)
  for i, queue in ipairs(queues) do
    table.insert(queue.others, queue.position, {owner = asked.owner, lapses = now + milliseconds})
    save_queue(KEYS[count + i], queue.others)
  end
end

if ahead > 0 then
  -- Every write is flushed to disk, so a place is renewed only when half of its time has gone.
  if not is_queued or queues[1].lapses - now < asked.shortest_turn / 2 then
    keep_places(asked.shortest_turn)
  end
  return cjson.encode({outcome = 'busy', ahead = ahead})
end
if is_queued and asked.moment then moment = asked.moment end

local states, is_as_seen = {}, true
for i, window in ipairs(windows) do
  states[i] = state_of(KEYS[i], window)
  is_as_seen = is_as_seen and states[i] == window.seen
end
if not is_as_seen then keep_places(asked.turn) end
for i, queue in ipairs(is_as_seen and queues or {}) do
  local window = windows[i]
  if window.clear or #window.add > 0 then
    write(KEYS[i], window)
    states[i] = state_of(KEYS[i], window)
  end
  if queue.lapses then save_queue(KEYS[count + i], queue.others) end
end
local outcome = is_as_seen and 'stored' or 'changed'
return cjson.encode({outcome = outcome, moment = moment, states = states})
"""


class _Seen(NamedTuple):
    """What the script said of one window."""

    state: str = _NOTHING
    clock_offset: float = 0
    """What to add to `time.monotonic()` to get about the time on Redis's clock."""


class RedisWindows:
    """Reads and writes sliding windows in Redis, and remembers what each held when last seen."""

    def __init__(self) -> None:
        self._seen: Cache[Window, _Seen] = Cache(
            "redis_windows", _REMEMBERED_BYTES, weight=lambda seen: 400 + len(seen.state)
        )

    async def tallies(self, servers: Servers, windows: Sequence[Window]) -> Tallies:
        reply = await _ask(servers, windows, {"windows": list(map(_described, windows))})
        return dict(zip(windows, map(_tally, windows, self._note(windows, reply)), strict=True))

    async def store(self, servers: Servers, batch: StepBatch) -> None:
        windows, owner = batch.windows, secrets.token_hex(8)
        seen = [self._seen.get(window) or _Seen() for window in windows]
        turn_began: dict[str, int] = {}
        for _ in range(_MOST_TRIES):
            started = time.monotonic()
            tallies = dict(zip(windows, map(_tally, windows, seen), strict=True))
            if batch.is_slow:
                await asyncio.to_thread(batch.work_on, tallies)
            else:
                batch.work_on(tallies)
            changes = list(map(_with_changes, windows, seen, tallies.values()))
            claim = _claim(owner, time.monotonic() - started)
            reply = await _ask(servers, windows, claim | turn_began | {"windows": changes})
            if reply["outcome"] == "busy":
                reply = await _wait_for_turn(servers, windows, claim, reply["ahead"])
            seen = self._note(windows, reply)
            if reply["outcome"] == "stored":
                return
            turn_began = {"moment": reply["moment"]}
        raise UnavailableError(f"Redis: a turn at a history lapsed in each of {_MOST_TRIES} tries")

    def _note(self, windows: Sequence[Window], reply: Any) -> list[_Seen]:
        offset = reply["moment"] / 1000 - time.monotonic()
        pairs = zip(windows, reply["states"], strict=True)
        return [self._seen.put(window, _Seen(state, offset)) for window, state in pairs]


def _claim(owner: str, work_took: float) -> dict[str, Any]:
    """The script's arguments that ask for a turn long enough to do the same work again."""
    return {
        "owner": owner,
        "turn": milliseconds(min(_SHORTEST_TURN + 2 * work_took, _LONGEST_TURN)),
        "shortest_turn": milliseconds(_SHORTEST_TURN),
        "longest_turn": milliseconds(_LONGEST_TURN),
    }


async def _wait_for_turn(
    servers: Servers, windows: Sequence[Window], claim: dict[str, Any], ahead: int
) -> Any:
    """Ask the script again and again until this batch has the turn, and return that reply.

    No changes are sent meanwhile, so a step that is cancelled in the queue records nothing.
    """
    asked = claim | {"windows": list(map(_described, windows))}
    moved_at = time.monotonic()
    while (standstill := time.monotonic() - moved_at) < _LONGEST_STANDSTILL:
        await asyncio.sleep(min(max(ahead * _PAUSE_PER_PLACE, standstill / 10), _LONGEST_PAUSE))
        reply = await _ask(servers, windows, asked)
        if reply["outcome"] != "busy":
            return reply
        if reply["ahead"] < ahead:
            ahead, moved_at = reply["ahead"], time.monotonic()
    raise UnavailableError(f"Redis: the queue at a history stood still for {_LONGEST_STANDSTILL} s")


async def _ask(servers: Servers, windows: Sequence[Window], asked: dict[str, Any]) -> Any:
    names = [servers.name_of("uses", window.key) for window in windows]
    names += [servers.name_of("turn", window.key) for window in windows]
    text, only_reads = json.dumps(asked, ensure_ascii=False), "owner" not in asked
    return json.loads(await servers.evaluate(_SCRIPT, names, text, repeatable=only_reads))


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
