"""How often blank tests show something in some segment."""

import numpy as np

from monitor.arrays import Flags
from monitor.calibration.breakdowns import BreakdownSplits, breakdown_of
from monitor.calibration.history import History
from monitor.calibration.results import SegmentAlarms
from monitor.calibration.splits import Splits
from monitor.config import Definition
from monitor.metrics.segments import segment_estimates
from monitor.stats.comparison import side_of_zero


class SegmentFindings:
    def __init__(self, definition: Definition, history: History, looks: int) -> None:
        self._definition = definition
        self._breakdowns = [
            breakdown_of(definition, history, looks, s) for s in definition.segments
        ]
        self._alarmed: list[Flags] = []
        self._ready: list[Flags] = []

    def replay(self, splits: Splits) -> None:
        alarmed = np.zeros((2, splits.variants.shape[-1]), np.bool_)
        for breakdown in self._breakdowns:
            sums = BreakdownSplits(self._definition, breakdown, splits)
            for look in range(len(breakdown.steps)):
                sums.add(look)
                estimates = segment_estimates(self._definition, *sums.segment_sums())
                for estimate, differs in estimates:
                    inference = estimate.inference
                    sides = inference.ready * side_of_zero(inference.sequential_bounds("absolute"))
                    alarmed |= np.stack([sides, differs]).any(axis=(2, 3, 4))
            self._ready += [estimate.inference.ready.ravel() for estimate, _ in estimates]
        self._alarmed.append(alarmed)

    def alarms(self) -> SegmentAlarms | None:
        if not self._breakdowns:
            return None
        significant, differs = np.hstack(self._alarmed).mean(axis=1).tolist()
        values = sum(breakdown.groups for breakdown in self._breakdowns)
        return SegmentAlarms(values, float(np.hstack(self._ready).mean()), significant, differs)
