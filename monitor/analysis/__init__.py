"""From an experiment's tally to its report: comparisons, forecasts, warnings and decisions."""

from monitor.analysis.reporting import report_experiment

__all__ = ["report_experiment"]
