"""The demo's traffic without a broker, looked at once a simulated second.

`python -m tests.simulation.time_to_verdict [SEEDS]` gives the figures in docs/demo.md.
"""

import sys
from collections import Counter
from unittest.mock import patch

import numpy as np

from monitor.analysis.offline import OfflineRun
from monitor.config import parse_config
from monitor.simulation.embedded import EVENTS_PER_SECOND, HARMS, LIFTS, demo_settings
from monitor.simulation.traffic import Traffic
from tests.simulation.configs import NOW, report_on

SEEDS = 20
SECONDS = 60


def watch(seed, seconds=SECONDS):
    """By experiment: its decision at each second."""
    config = parse_config(demo_settings(NOW))
    traffic, run = Traffic(config, LIFTS, seed, HARMS), OfflineRun(config)
    decisions = {name: [] for name in config.experiments}
    for second in range(seconds):
        records = traffic.take(EVENTS_PER_SECOND, NOW + second + 0.5)
        with patch("time.time", return_value=NOW + second + 1):
            report = report_on(config, records, run)
        for experiment in report.experiments:
            decisions[experiment.name].append(experiment.decisions[0].action.value)
    return decisions


if __name__ == "__main__":
    runs = [watch(seed) for seed in range(int(sys.argv[1]) if sys.argv[1:] else SEEDS)]
    for name in runs[0]:
        print(f"{name}: after {SECONDS} s, {dict(Counter(run[name][-1] for run in runs))}")
        for action in ("ship", "roll_back"):
            if firsts := [run[name].index(action) + 1 for run in runs if action in run[name]]:
                when = f"median {np.median(firsts):g} s, longest {max(firsts)} s"
                print(f"  {action} at some look in {len(firsts)} of {len(runs)} runs; {when}")
