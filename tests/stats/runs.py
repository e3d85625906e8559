"""Small experiments from arrays, through the same stages as any file."""

import numpy as np

from monitor.analysis.offline import OfflineRun
from monitor.config import parse_config
from monitor.events.batch import Batch

METRICS = {
    "ratio": {"numerator": "x", "denominator": "y"},
    "sum": {"numerator": "x"},
    "cost": {"numerator": "x", "denominator": "y", "better": "lower"},
}


def config_with(metrics=("ratio",), variants=None, **settings):
    experiment = {"control": "A", "variants": variants or {"A": 1, "B": 1}, "metrics": metrics}
    return parse_config(
        {
            "events": {"fields": {"experiment": None}},
            "measures": {"x": {"value": "x"}, "y": {"value": "y"}},
            "metrics": METRICS,
            "experiments": {"test": experiment | settings},
        }
    )


def arm(variant, x, y=1, users=None):
    """Rows (user, variant, x, y): a user each, unless `users` says whose they are."""
    x, y = np.broadcast_arrays(x, y)
    users = [f"{variant}{n}" for n in range(len(x))] if users is None else users
    return list(zip(users, [variant] * len(x), x.tolist(), y.tolist(), strict=True))


def run_on(rows, **options):
    run = OfflineRun(config_with(**options))
    if rows:
        cells = map(list, zip(*rows, strict=True))
        columns = dict(zip(("user_id", "variant", "x", "y"), cells, strict=True))
        run.add(Batch(columns, np.arange(len(rows)), len(rows)))
    assert run.counter.used == len(rows)
    return run


def assert_share(observed, expected, trials):
    """Within 3.5 standard errors, which chance exceeds once in 2,000 times."""
    assert abs(observed - expected) <= 3.5 * np.sqrt(expected * (1 - expected) / trials)
