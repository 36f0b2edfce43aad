"""A few generated servers. `make test-generated` goes on for half an hour."""

import pytest

from tests.generated.trial import Trial


async def tried(seed, tmp_path, identity_provider, http, **databases):
    databases["sqlite"] = f"sqlite:///{tmp_path}/rows.db"
    return await Trial(seed, tmp_path, identity_provider, http, databases).run()


@pytest.mark.parametrize("number", range(4))
async def test_a_server_agrees_with_the_oracle(number, tmp_path, identity_provider, http):
    trial = await tried(number, tmp_path, identity_provider, http)
    assert trial.faults == []
    assert trial.seen["had to run"] and trial.seen["refused"]
    assert trial.seen["in opening hours"] and trial.seen["out of opening hours"]
    assert trial.seen["pages with rows"]
    assert trial.seen["grants redeemed"] or number != 1  # the one whose caller has an ID-JAG


# Seeds 9 and 11 take minutes. `python -m tests.generated --seed 9` runs one.
@pytest.mark.parametrize("seed", [4, 5, 6, 7, 8, 10])
async def test_so_does_one_beside_postgresql(seed, tmp_path, identity_provider, http, postgresql):
    url = postgresql.url.render_as_string(hide_password=False)
    assert (await tried(seed, tmp_path, identity_provider, http, postgresql=url)).faults == []
