import random
from collections import Counter

import pytest

from relayauth.cache import Cache


def test_an_owner_that_floods_a_cache_pushes_out_only_its_own():
    cache = Cache("test", 100, owner=lambda key, _value: key[0])
    for number in range(30):
        cache.put(("acme", number), True)
    for number in range(1000):
        cache.put(("globex", number), True)
    assert all(cache.get(("acme", number)) for number in range(30))
    assert [n for n in range(1000) if cache.get(("globex", n))] == list(range(930, 1000))


@pytest.mark.parametrize("seed", range(5))
def test_a_cache_with_owners_keeps_its_bound_and_gives_only_the_last_value(seed):
    draw, now, last = random.Random(seed), [0], {}
    terms = {"weight": lambda value: value[1], "until": lambda value: value[2]}
    cache = Cache("test", 40, clock=lambda: now[0], owner=lambda _key, value: value[0], **terms)
    for _ in range(3000):
        key, now[0] = draw.randrange(50), now[0] + draw.random()
        if draw.random() < 0.1:
            cache.discard(key)
            last.pop(key, None)
        else:
            value = (draw.choice("aab"), draw.choice([1, 1, 5]), now[0] + draw.randrange(-2, 60))
            last[key] = cache.put(key, value)
            assert cache.get(key) == (value if value[2] > now[0] else None)
        held = Counter({key: value[1] for key in range(50) if (value := cache.get(key))})
        assert held.total() <= 40
        assert all(cache.get(key) is last[key] for key in held)
