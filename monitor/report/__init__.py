"""What the monitor knows at one moment. Immutable, so that any thread may read it.

None stands for an undefined number. Times are seconds since the epoch.
"""

from monitor.report.comparisons import (
    ByAge,
    Comparison,
    Forecast,
    Harm,
    HistoryPoint,
    Interval,
    Never,
    Parts,
    Plan,
    SegmentComparison,
    Shift,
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
from monitor.report.notices import Cause, Code, EventCode, Notice, Reason, SetAside, Severity

__all__ = [
    "Action",
    "Attribution",
    "ByAge",
    "Cause",
    "Code",
    "Comparison",
    "Coverage",
    "CupedCoverage",
    "Decision",
    "DecisionReason",
    "EventCode",
    "ExperimentReport",
    "Forecast",
    "Guardrail",
    "GuardrailStatus",
    "Harm",
    "Health",
    "HistoryPoint",
    "Interval",
    "Never",
    "Notice",
    "Parts",
    "PhaseReport",
    "Plan",
    "Rationale",
    "Reason",
    "RecordCounts",
    "Report",
    "SegmentComparison",
    "SegmentReport",
    "SetAside",
    "Severity",
    "Shift",
    "SuggestedPhase",
    "set_aside_report",
]
