"""The service against the reference model, through drawn histories.

`make test-model` runs twenty long ones.
"""

import os

import pytest

from tests.model.history import History

FIRST_SEED = int(os.environ.get("ABMONITOR_HISTORY_SEED", 0))
HISTORIES = int(os.environ.get("ABMONITOR_HISTORIES", 1))
STEPS = int(os.environ.get("ABMONITOR_HISTORY_STEPS", 12))


@pytest.mark.parametrize("seed", range(FIRST_SEED, FIRST_SEED + HISTORIES))
def test_it_counts_as_the_model_does_through_retention_edits_and_restarts(
    cluster, start_replica, seed
):
    History(cluster, start_replica, seed, STEPS).run()
