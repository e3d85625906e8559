"""Turns an experiment's sums into its report: comparisons, forecasts, notices and decisions."""

from monitor.analysis.reporting import Provenance, report_experiment

__all__ = ["Provenance", "report_experiment"]
