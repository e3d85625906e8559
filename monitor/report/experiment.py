"""The report: each experiment's results, and what this process has read and how it is doing."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field

from monitor.report.comparisons import Comparison, HistoryPoint, SegmentComparison
from monitor.report.decisions import Action, Decision, DecisionReason, Guardrail, Rationale
from monitor.report.notices import Code, Notice, SetAside

_IN_WARNINGS = (Code.CLOSED_VARIANT_IN_USE, Code.EVENTS_STOP_EARLY, Code.STATE_PRUNED)


def _no_history(metric: str, variant: str) -> tuple[HistoryPoint, ...]:
    return ()


@dataclass(frozen=True, slots=True)
class Coverage:
    """How completely an experiment's topics have been read."""

    partitions_missing: int = 0
    partitions_behind: int = 0
    lag: int | None = None
    """Offsets that are in the log and not yet in these results."""
    missed_records: int = 0
    """Offsets that left the log before they were read."""
    history_truncated: bool = False
    """The log no longer reached back to the experiment's first events when counting began."""
    recreated_topics: int = 0
    compacted_topics: int = 0
    """Compacted topics whose past was read, and which may have dropped overwritten records."""
    partitions_recounting: int = 0
    """Partitions that are being counted again after an edit. They are also behind or missing."""
    whole_since: float | None = None
    """From when every log was whole when counting began; None if they had lost nothing."""
    read_until: float | None = None
    """Every record that reached the log before this moment is counted."""
    open_transactions: tuple[str, ...] = ()
    """The partitions that are behind because a producer has a transaction open in them."""
    missing_topics: tuple[str, ...] = ()
    """Input topics that do not exist. The lag is unknown while there is one."""


@dataclass(frozen=True, slots=True)
class Attribution:
    """Outcome events that no exposure has claimed."""

    waiting: int = 0
    expired: int = 0
    """Dropped because no exposure came within `lateness`."""
    overflowed: int = 0
    """Dropped sooner than that, because too many were waiting."""


@dataclass(frozen=True, slots=True)
class CupedCoverage:
    """How much of CUPED's period before the start had events to adjust by."""

    period_seconds: float
    available_seconds: float
    users_with_history_share: float | None
    splits_a_date: bool = False
    """Events seem to have only a date, and `start` falls within a day."""


@dataclass(frozen=True, slots=True)
class PhaseReport:
    start: float | None
    """For the first phase, the experiment's."""
    shares: Mapping[str, float]
    """Of every variant; 0 for a closed one."""
    users: Mapping[str, int]
    sample_ratio_mismatch: bool
    sample_ratio_p_value: float


@dataclass(frozen=True, slots=True)
class SuggestedPhase:
    """A change of split that would explain a sample-ratio mismatch."""

    start: float
    earliest: float
    latest: float
    """The range in which it probably began."""
    shares: Mapping[str, float]
    """As seen since then."""


@dataclass(frozen=True, slots=True)
class SegmentReport:
    """One value of one segment."""

    segment: str
    value: str
    users: Mapping[str, int]
    users_are_exact: bool
    sample_ratio_mismatch: bool
    sample_ratio_p_value: float
    comparisons: tuple[SegmentComparison, ...]


@dataclass(frozen=True, slots=True)
class ExperimentReport:
    name: str
    control: str
    shares: Mapping[str, float]
    """Planned shares by variant in the current phase, in the config's order."""
    confidence: float
    start: float | None
    end: float | None
    users: Mapping[str, int]
    users_are_exact: bool
    mixed_users: int
    """Users seen in two variants."""
    mixed_user_share: float | None
    sample_ratio_mismatch: bool
    sample_ratio_p_value: float
    measures: Mapping[str, Mapping[str, float]]
    """Totals by measure and variant."""
    metric_values: Mapping[str, Mapping[str, float | None]]
    """Each arm's value by metric and variant."""
    comparisons: tuple[Comparison, ...]
    events: int
    """Events that belonged to the experiment."""
    newest_event_time: float | None
    coverage: Coverage
    attribution: Attribution | None
    """Only for experiments with an exposure event."""
    metric_since: Mapping[str, float] = field(default_factory=dict)
    """For each metric that covers less than the experiment, the event time that it covers from."""
    edit_since: float | None = None
    """Events before this time had left the log, and remain as an earlier config counted them."""
    goals: tuple[str, ...] = ()
    """The metrics that a treatment should improve."""
    secondary: tuple[str, ...] = ()
    """Those that decide nothing. The rest are only guardrails."""
    waived: tuple[str, ...] = ()
    """The codes of the notices that hold nothing back."""
    power: float | None = None
    decisions: tuple[Decision, ...] = ()
    """One for each treatment. A variant that is never open beside the control is not one."""
    guardrails: tuple[Guardrail, ...] = ()
    phases: tuple[PhaseReport, ...] = ()
    """Every phase, including future ones. There is one if the config lists none."""
    current_phase: int = 1
    """The number, from 1, of the phase that the counting has reached. `shares` are its shares."""
    suggested_phase: SuggestedPhase | None = None
    ended: bool = False
    """`end` has passed, and all before it is counted."""
    final_look: bool = False
    expected_lift: float = 0.05
    """The lift that `detection_eta` is for."""
    segments: tuple[SegmentReport, ...] = ()
    values_missing: Mapping[str, int] = field(default_factory=dict)
    """Events whose value was absent or bad, for each measure that had any."""
    duplicates: int | None = None
    """Events dropped for a repeated id. None without `events.fields.id`."""
    ids_forgotten: int = 0
    """Ids given up before their time, because too many were held."""
    open_windows: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    """By measure with a window, and variant: the share of users whose window is still open."""
    windows: Mapping[str, float] = field(default_factory=dict)
    """By metric with a window: the seconds from a user's first exposure until it has closed."""
    rejoined: Mapping[str, float] = field(default_factory=dict)
    """By such a metric that was added late: the least share of its users who had joined before."""
    exposure_end: float | None = None
    cuped: CupedCoverage | None = None
    event_span: tuple[float, float] | None = None
    """From `start`, or else the first event, to the newest event. Stray times are left out."""
    pruned_at: float | None = None
    """When `state prune` deleted sums that could not all be counted again."""
    notices: tuple[Notice, ...] = ()
    set_aside: SetAside | None = None
    """When set, only the fields that come from the config mean anything."""
    history: Callable[[str, str], tuple[HistoryPoint, ...]] = field(
        default=_no_history, compare=False, repr=False
    )
    """Given a metric and a treatment, works out its lift over the experiment's whole life."""

    @property
    def warnings(self) -> tuple[str, ...]:
        """The sentences of three kinds of notice. `notices` has these and all the others."""
        return tuple(each.sentence for each in self.notices if each.code in _IN_WARNINGS)

    @property
    def needs_attention(self) -> bool:
        """Something that waiting will not mend holds back the decision on some treatment."""
        return any(decision.needs_attention for decision in self.decisions)

    def role(self, metric: str) -> str:
        """goal, guardrail or secondary. A metric that is both of the first two is a goal."""
        if metric in self.secondary:
            return "secondary"
        is_guarded = any(each.metric == metric for each in self.guardrails)
        return "guardrail" if is_guarded and metric not in self.goals else "goal"

    def decision(self, variant: str) -> Decision:
        for decision in self.decisions:
            if decision.variant == variant:
                return decision
        raise KeyError(variant)

    def guardrail(self, metric: str, variant: str) -> Guardrail:
        for guardrail in self.guardrails:
            if (guardrail.metric, guardrail.variant) == (metric, variant):
                return guardrail
        raise KeyError((metric, variant))

    def comparison(self, metric: str, variant: str) -> Comparison:
        for comparison in self.comparisons:
            if (comparison.metric, comparison.variant) == (metric, variant):
                return comparison
        raise KeyError((metric, variant))


def set_aside_report(
    fault: SetAside,
    *,
    name: str,
    control: str,
    treatments: Iterable[str],
    confidence: float,
    start: float | None,
    end: float | None,
) -> ExperimentReport:
    """The report on an experiment that is set aside: no figures, and every treatment waits."""
    grounds = (Rationale(DecisionReason.SET_ASIDE, "the experiment is set aside"),)
    return ExperimentReport(
        name=name,
        control=control,
        shares={},
        confidence=confidence,
        start=start,
        end=end,
        users={},
        users_are_exact=False,
        mixed_users=0,
        mixed_user_share=None,
        sample_ratio_mismatch=False,
        sample_ratio_p_value=1.0,
        measures={},
        metric_values={},
        comparisons=(),
        events=0,
        newest_event_time=None,
        coverage=Coverage(),
        attribution=None,
        decisions=tuple(
            Decision(variant, Action.WAIT, grounds, None, True) for variant in treatments
        ),
        notices=(fault.notice(),),
        set_aside=fault,
    )


@dataclass(frozen=True, slots=True)
class RecordCounts:
    """How many records this process has read, and for each reason how many it did not use."""

    read: int = 0
    rejected: Mapping[str, int] = field(default_factory=dict)
    ignored: Mapping[str, int] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class Health:
    """The state of one replica of the service."""

    caught_up: bool = False
    """It has read the state topic, so its results are whole."""
    problem: str | None = None
    """What it is waiting for, in plain words."""
    refresh_seconds: float = 3.0
    refreshed_at: float | None = None
    """The last refresh for which Kafka answered."""
    refresh_duration: float | None = None
    assigned_partitions: int = 0
    rebalances: int = 0
    snapshots_written: int = 0
    snapshots_failed: int = 0
    snapshot_bytes: int = 0
    dead_letters: int = 0
    reload_problem: str | None = None
    """Why the config file on disk is refused, while an earlier config keeps running."""
    stray_records: str | None = None
    """A warning about unreadable records in the state topic that no running experiment needs."""


@dataclass(frozen=True, slots=True)
class Report:
    records: RecordCounts = field(default_factory=RecordCounts)
    experiments: tuple[ExperimentReport, ...] = ()
    """Empty until a replica has caught up."""
    health: Health | None = None
    """None for results from files."""

    def experiment(self, name: str) -> ExperimentReport:
        for experiment in self.experiments:
            if experiment.name == name:
                return experiment
        raise KeyError(name)
