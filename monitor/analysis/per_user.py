"""What only a ledger adds to a report: CUPED's coverage, open windows and duplicates."""

import time
from dataclasses import replace

from monitor.analysis.verdicts import defined
from monitor.config import Definition
from monitor.counting.sums import Tally
from monitor.events.rows import has_ids
from monitor.report import (
    Coverage,
    CupedCoverage,
    ExperimentReport,
)
from monitor.stats.estimators import divide

_NEARLY_ALL = 0.99  # of the earlier period, whose first event always comes a little into it


def with_ledger_counts(
    report: ExperimentReport, definition: Definition, tally: Tally
) -> ExperimentReport:
    if not definition.settings.per_user:
        return report
    return replace(
        report,
        duplicates=tally.duplicates if has_ids(definition) else None,
        attribution=tally.attribution if tally.attribution.overflowed else report.attribution,
        ids_forgotten=tally.ids_forgotten,
        open_windows=_open_windows(definition, tally),
        cuped=_cuped_coverage(definition, tally, report.coverage),
    )


def _open_windows(definition: Definition, tally: Tally) -> dict[str, dict[str, float]]:
    if tally.open_windows is None:
        return {}
    users, place = tally.sums[..., -1, 0].sum(axis=0), definition.variants.index
    variants = [variant for variant in definition.settings.all_variants if users[place(variant)]]
    return {
        name: {
            v: tally.open_windows.item(place(v), column) / users.item(place(v)) for v in variants
        }
        for name, column in definition.columns.items()
        if column < len(definition.measures) and definition.measures[column].has_window
    }


def _cuped_coverage(
    definition: Definition, tally: Tally, coverage: Coverage
) -> CupedCoverage | None:
    """The period is available from its first event on, if the logs were whole by then."""
    period, start = definition.settings.cuped, definition.settings.start
    if not (period and start):
        return None
    since = max(tally.oldest_time / 1e6, coverage.whole_since or 0.0)
    available = max(0.0, min(start.timestamp(), time.time()) - since)
    return CupedCoverage(
        period_seconds=period,
        available_seconds=period if available >= _NEARLY_ALL * period else available,
        users_with_history_share=defined(
            divide(tally.users_with_history, tally.sums[..., -1, 0].sum()).item()
        ),
    )
