"""The demo's traffic without a broker, looked at once a simulated second.

`python -m tests.simulation.time_to_verdict` gives the figures in docs/demo.md.
"""

import numpy as np

from monitor.experiment.offline import OfflineRun
from monitor.simulation.embedded import EVENTS_PER_SECOND, LIFTS, embedded_demo
from monitor.simulation.traffic import Traffic
from tests.simulation.configs import NOW, report_on

SEEDS = 40
SECONDS = 30


def watch(config, seed):
    """Each experiment's second of first verdict and last lift, and those that ever missed."""
    traffic, run, verdicts, missed = Traffic(config, LIFTS, seed), OfflineRun(config), {}, set()
    for second in range(1, SECONDS + 1):
        report = report_on(config, traffic.take(EVENTS_PER_SECOND, NOW + second), run)
        for experiment in report.experiments:
            comparison, truth = experiment.comparisons[0], LIFTS.get(experiment.name, 0)
            if comparison.verdict:
                verdicts.setdefault(experiment.name, second)
            interval = comparison.interval("relative", "sequential")
            is_bounded = comparison.ready and interval.lower is not None
            if is_bounded and not interval.lower <= truth <= interval.upper:
                missed.add(experiment.name)
    lifts = {e.name: e.comparisons[0].interval().estimate for e in report.experiments}
    return verdicts, lifts, missed


if __name__ == "__main__":
    with embedded_demo() as config:
        runs = [watch(config, seed) for seed in range(SEEDS)]
    for name in config.experiments:
        seconds = sorted(verdicts[name] for verdicts, _, _ in runs if name in verdicts)
        lifts = [estimates[name] for _, estimates, _ in runs]
        error = np.std(lifts, ddof=1) / SEEDS**0.5
        print(f"{name}: a verdict in {len(seconds)} of {SEEDS} runs, at seconds {seconds}")
        print(f"  mean lift {np.mean(lifts):+.1%}, standard error {error:.1%}")
        print(f"  the true lift left the interval in {sum(name in run[2] for run in runs)} runs")
