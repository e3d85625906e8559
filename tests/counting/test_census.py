"""Users are counted exactly in files."""

import numpy as np
import pyarrow as pa
import pytest

from monitor.counting.sums import samples as census
from monitor.files.tables import arrow
from tests.files.samples import ROW_CONFIG, results


@pytest.fixture(autouse=True)
def _small_steps(monkeypatch):
    monkeypatch.setattr(census, "_MAX_UNSORTED", 15_000)
    monkeypatch.setattr(census, "_CHUNK", 999)
    monkeypatch.setattr(arrow, "BATCH_ROWS", 7000)


def experiment(users, variants, config=ROW_CONFIG, **columns):
    names = np.array(["A", "B"])[variants]
    table = pa.table({"user_id": users, "variant": names, "amount": users * 0 + 1} | columns)
    return results(table, config)["experiments"][0]


def test_a_mismatch_that_a_sample_would_miss_is_found():
    users = np.random.default_rng(1).permutation(np.tile(np.arange(100_000), 2))
    found = experiment(users, (users >= 51_000) * 1)
    assert (found["users"], found["users_are_exact"]) == ({"A": 51_000, "B": 49_000}, True)
    assert found["sample_ratio_mismatch"]


def test_phases_and_mixed_users_agree_with_plain_sets():
    draw = np.random.default_rng(2)
    users, phases = draw.integers(0, 20_000, 50_000), draw.integers(0, 2, 50_000)
    variants = (users + (draw.random(50_000) < 0.05)) % 2
    later = {"from": "2026-03-08", "variants": {"A": 1, "B": 1}}
    config = ROW_CONFIG | {
        "experiments": {"test": ROW_CONFIG["experiments"]["test"] | {"phases": [later]}}
    }
    found = experiment(users, variants, config, timestamp=1772355600 + phases * 10**6)
    seen = [[set(users[(phases == p) & (variants == v)]) for v in (0, 1)] for p in (0, 1)]
    assert [list(phase["users"].values()) for phase in found["phases"]] == [
        list(map(len, phase)) for phase in seen
    ]
    assert list(found["users"].values()) == [len(a | b) for a, b in zip(*seen, strict=True)]
    assert found["mixed_users"] == len(seen[0][0] & seen[0][1] | seen[1][0] & seen[1][1])


def test_past_the_limit_the_count_is_a_close_estimate(monkeypatch):
    monkeypatch.setattr(census, "MAX_USERS", 40_000)
    users = np.arange(150_000)
    found = experiment(users, users % 2)
    assert not found["users_are_exact"]
    assert sum(found["users"].values()) == pytest.approx(150_000, rel=4 / 40_000**0.5)
