"""Turns an estimate's arrays [treatment, metric] into the report's comparisons."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from math import isfinite

import numpy as np

from monitor.analysis.checks import reasons_for
from monitor.arrays import Floats
from monitor.metrics import At, Estimate
from monitor.report import Comparison, Interval, Notice
from monitor.stats.comparison import ONE_LOOK_METHODS, Inference, side_of_zero
from monitor.stats.estimators import EFFECTS, divide
from monitor.stats.intervals import Bounds, normal_interval


def defined(number: float) -> float | None:
    """None in place of NaN or infinity."""
    return number if isfinite(number) else None


def intervals_of(
    inference: Inference, *, is_final: bool, clt_errors: Mapping[str, Floats] | None = None
) -> Callable[[At, bool], tuple[Interval, ...]]:
    """Works out all intervals at once, and returns a function that picks one comparison's.

    That takes the comparison's place and whether it is ready; if not, nothing is significant.
    """
    confidence, bounds = inference.rule.confidence, dict[tuple[str, str], Bounds]()
    estimates = {scale: inference.estimate(scale) for scale in EFFECTS}
    for scale in EFFECTS:
        effects = inference.effects(scale)
        for method, interval in ONE_LOOK_METHODS.items():
            bounds[scale, method] = interval(effects, confidence)
    bounds |= {(scale, "sequential"): inference.sequential_bounds(scale) for scale in EFFECTS}
    for scale, se in (clt_errors or {}).items():
        bounds[scale, "clt"] = normal_interval(estimates[scale], se, confidence)
    if is_final:
        final = inference.at_final_look()
        bounds |= {(scale, "final"): final.sequential_bounds(scale) for scale in EFFECTS}
    # One verdict on both scales, also while Fieller's interval is unbounded.
    deciding = [bounds["absolute" if m in ("sequential", "final") else s, m] for s, m in bounds]
    sides = side_of_zero(Bounds(*np.array(deciding).swapaxes(0, 1)))
    figures = np.array([(estimates[scale], *each) for (scale, _), each in bounds.items()])
    table = np.empty((*sides.shape[1:], len(bounds), len(Interval._fields)), object)
    table[..., :2], table[..., -1] = list(bounds), sides.transpose(*range(1, sides.ndim), 0)
    table[..., 2:-1] = figures = figures.transpose(*range(2, figures.ndim), 0, 1)
    table[..., 2:-1][~np.isfinite(figures)] = None

    def intervals(at: At, is_ready: bool) -> tuple[Interval, ...]:
        own = table[at].tolist()
        return tuple(map(Interval._make, own if is_ready else [(*row[:-1], 0) for row in own]))

    return intervals


def comparisons_of(
    estimate: Estimate, withholding: Sequence[Notice], *, is_final: bool, etas: Floats | None = None
) -> Iterator[Comparison]:
    """An estimate's comparisons, metric by metric.

    Each has as its reasons the `withholding` notices that cover it, and then the estimate's own.
    """
    definition, inference, plain = estimate.definition, estimate.inference, estimate.unadjusted
    intervals = intervals_of(inference, is_final=is_final, clt_errors=estimate.clt_errors())
    deciding = inference.at_final_look() if is_final else inference
    p_values, detectable_lifts = deciding.p_value, deciding.detectable_lift
    if plain:
        unadjusted = intervals_of(plain.inference, is_final=is_final, clt_errors=plain.clt_errors())
        reductions = 1 - divide(inference.se, plain.inference.se) ** 2
    differed = estimate.differed_before()
    for index, metric in enumerate(estimate.metrics):
        for row, variant in enumerate(definition.treatments):
            at = (row, index)
            held = reasons_for(withholding, metric, variant) + estimate.reasons(at)
            control_value, value = inference.values_at(at)
            yield Comparison(
                metric=metric,
                variant=variant,
                better=definition.config.metrics[metric].better,
                reasons=held,
                # A p-value is a verdict too, and a handful of users can give a tiny one.
                p_value=None if held else defined(p_values.item(at)),
                detectable_lift=defined(detectable_lifts.item(at)),
                intervals=intervals(at, not held),
                method="final" if is_final else "sequential",
                control_value=defined(control_value),
                value=defined(value),
                detection_eta=None if held or etas is None else defined(etas.item(at)),
                variance_reduction=defined(reductions.item(at)) if plain else None,
                unadjusted=unadjusted(at, not held) if plain else (),
                differed_before=differed is not None and differed.item(at),
            )
