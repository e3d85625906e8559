"""What the monitor knows at one moment. Immutable, so that any thread may read it.

None stands for an undefined number. Times are seconds since the epoch.
"""

from monitor.report.comparisons import (
    Comparison,
    HistoryPoint,
    Interval,
    Reason,
    SegmentComparison,
)
from monitor.report.decisions import (
    Action,
    Decision,
    DecisionReason,
    Guardrail,
    GuardrailStatus,
    Rationale,
)
from monitor.report.experiment import (
    Attribution,
    Coverage,
    CupedCoverage,
    ExperimentReport,
    Health,
    PhaseReport,
    RecordCounts,
    Report,
    SegmentReport,
    SuggestedPhase,
    set_aside_report,
)
from monitor.report.set_aside import Cause, SetAside

__all__ = [
    "Action",
    "Attribution",
    "Cause",
    "Comparison",
    "Coverage",
    "CupedCoverage",
    "Decision",
    "DecisionReason",
    "ExperimentReport",
    "Guardrail",
    "GuardrailStatus",
    "Health",
    "HistoryPoint",
    "Interval",
    "PhaseReport",
    "Rationale",
    "Reason",
    "RecordCounts",
    "Report",
    "SegmentComparison",
    "SegmentReport",
    "SetAside",
    "SuggestedPhase",
    "set_aside_report",
]
