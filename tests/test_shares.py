import asyncio
import random
from collections import Counter

import pytest

from relayauth.shares import Shares


@pytest.mark.parametrize("seed", range(5))
async def test_no_owner_takes_over_half_and_no_place_is_lost_to_a_cancellation(seed):
    draw, shares, held, most = random.Random(seed), Shares(8), Counter(), Counter()

    async def work(owner):
        async with shares.place(owner):
            held[owner] += 1
            most[owner], most["all"] = max(most[owner], held[owner]), max(most["all"], held.total())
            try:
                for _ in range(draw.randrange(20)):
                    await asyncio.sleep(0)
            finally:
                held[owner] -= 1

    tasks = []
    for _ in range(1000):
        tasks.append(asyncio.create_task(work(draw.choice("aaabc"))))
        if draw.random() < 0.4:
            draw.choice(tasks[-30:]).cancel()
        await asyncio.sleep(0)
    await asyncio.wait_for(asyncio.gather(*tasks, return_exceptions=True), 30)
    assert max(most[owner] for owner in "abc") <= 4 < most["all"] <= 8
    for _ in range(4):
        await asyncio.wait_for(shares.take("d"), 30)
