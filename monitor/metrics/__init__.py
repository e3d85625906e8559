"""The kinds of metric, each of which turns an experiment's sums into estimates with replicates."""

from monitor.config import Definition
from monitor.config.measures import Kind
from monitor.metrics.estimate import ArmSums, At, Estimate
from monitor.metrics.quantiles import Quantiles
from monitor.metrics.ratios import Ratios
from monitor.stats.comparison import Rule

__all__ = ["ArmSums", "At", "Estimate", "Ratios", "estimates_of"]

_ESTIMATORS: dict[Kind, type[Estimate]] = {
    Kind.RATIO: Ratios,
    Kind.EVENT_QUANTILE: Quantiles,
    Kind.USER_QUANTILE: Quantiles,
}


def estimates_of(
    definition: Definition, sums: ArmSums, rule: Rule | None = None, stream: int = 0
) -> list[Estimate]:
    """One for each kind of metric that the definition has. `rule` is its own unless given."""
    return [
        _ESTIMATORS[kind](definition, metrics, sums, rule, stream)
        for kind, metrics in definition.metrics_by_kind.items()
    ]
