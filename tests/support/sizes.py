"""Experiments of a chosen size, and events for them."""

import random
from typing import NamedTuple

from tests.support.traffic import EPOCH


class Shape(NamedTuple):
    variants: int = 2
    replicates: int = 256
    values: int = 0
    has_quantile: bool = False
    per_user: bool = False
    is_sparse: bool = False
    """The events have one segment value and one amount."""
    has_windows_and_ramp: bool = False

    def config(self):
        metrics = {"mean": {"numerator": "amount", "denominator": "orders"}}
        metrics |= {"p90": {"quantile": 0.9, "of": "amount"}} if self.has_quantile else {}
        shop = {"field": "shop", "values": [f"s{value}" for value in range(self.values)]}
        segments = {"shop": shop} if self.values else {}
        experiment = {
            "control": "v0",
            "variants": {f"v{variant}": 1 for variant in range(self.variants)},
            "metrics": list(metrics),
            "segments": list(segments),
            "replicates": self.replicates,
            "per_user": self.per_user,
        }
        measures = {"orders": {}, "amount": {"value": "amount"}}
        if self.has_windows_and_ramp:
            measures["orders"]["within"], measures["amount"]["within"] = "10m", "20m"
            experiment["phases"] = [{"from": EPOCH + 4000, "variants": experiment["variants"]}]
        return {
            "measures": measures,
            "metrics": metrics,
            "segments": segments,
            "experiments": {"test": experiment},
        }

    def events(self, count):
        generator = random.Random(0)
        for user in range(count):
            yield {
                "user_id": f"u{user}",
                "experiment": "test",
                "variant": f"v{generator.randrange(self.variants)}",
                "shop": "s0" if self.is_sparse else f"s{generator.randrange(self.values + 1)}",
                "amount": 1.0 if self.is_sparse else generator.lognormvariate(0, 1),
                "timestamp": EPOCH + user,
            }
