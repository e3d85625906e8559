"""The bounds on harm that guardrails are judged by, and the verdict on harm that is rare."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from monitor.config import Measure
from monitor.metrics import At, Estimate
from monitor.metrics.estimate import corrected_for
from monitor.report import Comparison, Harm, Interval
from monitor.stats.comparison import Inference
from monitor.stats.estimators import defined
from monitor.stats.intervals import Bounds
from monitor.stats.rare_events import RareEvents

_BEYOND_A_MARGIN = np.array(1.645)  # standard errors; the harm itself is shown by the verdict
_RARE_NOISE = np.array(0.3)  # the relative error of a rate that rests on a few dozen events


class Harms:
    """The harm in each of an estimate's comparisons."""

    def __init__(self, estimate: Estimate, deciding: Inference) -> None:
        """`deciding` is its inference, at the final look if that is taken."""
        self._estimate, self._deciding = estimate, deciding
        self._definition = estimate.definition
        self._bounds: dict[str, tuple[Bounds, Bounds]] = {}

    @cached_property
    def _uncorrected(self) -> Inference:
        """Shipping needs every guardrail to be safe, so they share no error with each other."""
        return self._deciding.corrected_for(corrected_for(self._definition, 1))

    def of_guardrail(self, at: At) -> Harm:
        """By the bootstrap, for a comparison that is ready."""
        definition, metric = self._definition, self._estimate.metrics[at[1]]
        scale = definition.settings.margin_of(metric)[1]
        if scale not in self._bounds:
            near = self._deciding.bounds_at(scale, _BEYOND_A_MARGIN)
            self._bounds[scale] = near, self._uncorrected.sequential_bounds(scale)
        near, far = self._bounds[scale]
        if definition.config.metrics[metric].better == "lower":
            return Harm(defined(near.lower.item(at)), defined(far.upper.item(at)))
        return Harm(defined(-near.upper.item(at)), defined(-far.lower.item(at)))

    def by_counts(self, comparison: Comparison, events: RareEvents, at: At) -> Comparison:
        """Judges rare bad events by their counts. Only a clear rise makes the comparison ready."""
        settings, rule = self._definition.settings, self._deciding.rule.of(at[1])
        alpha = rule.alpha.item() / 2
        p_value, ratio = events.rise(alpha)
        rise = events.least_value(alpha) * (1 - 1 / ratio) if ratio > 1 else 0.0
        least = {"absolute": rise, "relative": ratio - 1}
        control, treated = events.affected().tolist()
        comparison = replace(comparison, affected=(control, treated))
        if comparison.metric in settings.guardrails:
            scale = settings.margin_of(comparison.metric)[1]
            worst = self._greatest_rise(comparison.metric, events) if scale == "absolute" else None
            # Bad events with no denominator at all are beyond any margin.
            shown_harm = None if comparison.value is None else least[scale]
            comparison = replace(comparison, harm=Harm(shown_harm, worst))
        if p_value > alpha:
            return comparison
        shown = (
            Interval(scale, "rare_events", comparison.interval(scale).estimate, bound, None, 1)
            for scale, bound in least.items()
        )
        return replace(
            comparison,
            reasons=(),
            method="rare_events",
            intervals=(*comparison.intervals, *shown),
            p_value=p_value * (1 - rule.confidence) / alpha,
        )

    def _greatest_rise(self, metric: str, events: RareEvents) -> float | None:
        config = self._definition.config
        measure = config.measures.get(config.metrics[metric].measure, Measure())
        rule = replace(self._uncorrected.rule, expected_lift=None)
        multiplier = rule.multiplier(_RARE_NOISE).item()
        return events.greatest_rise(multiplier, measure.cap or np.inf, is_count=not measure.value)
