"""Notices: what is wrong with a result, or worth knowing about it, and what to do.

Every output that speaks of a problem takes its words from a `Notice`. docs/warnings.md lists the
codes. Texts and remedies start in lower case, have no final full stop, and may hold users' names.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from enum import StrEnum, auto

from monitor.errors import kind_and_place
from monitor.report.decisions import Action


class Severity(StrEnum):
    INFO = auto()
    """Normal. It says how the figures came about, or what they are waiting for."""
    WARNING = auto()
    """A reason to doubt the figures, or to look into why there is no verdict."""
    ERROR = auto()
    """Results or a decision are withheld, and waiting will not change that."""


class Reason(StrEnum):
    """The codes of the notices that withhold a verdict. Each has its words in `_REASONS`."""

    PARTITION_MISSING = auto()
    PARTITION_BEHIND = auto()
    PARTLY_PRUNED = auto()
    SAMPLE_RATIO_MISMATCH = auto()
    MIXED_USERS = auto()
    OUTCOMES_BEFORE_EXPOSURE = auto()
    VALUES_MISSING = auto()
    CHECK_FAILED = auto()
    EMPTY_ARM = auto()
    ZERO_DENOMINATOR = auto()
    ZERO_NUMERATOR = auto()
    TOO_LITTLE_DATA = auto()
    NO_VARIANCE = auto()
    TOO_FEW_BEYOND = "too_few_beyond_quantile"
    TIED_VALUES = auto()

    def notice(self, variant: str | None = None, metric: str | None = None) -> "Notice":
        """The notice that withholds the verdicts on this treatment and metric, or on all."""
        holds = _HELD_BY_UNREAD if self in _UNREAD else (Action.SHIP, Action.ROLL_BACK)
        return Notice(self, *_REASONS[self], holds, variant, metric)

    @property
    def explanation(self) -> str:
        return self.notice().sentence


class Code(StrEnum):
    """The codes of all other notices about an experiment's results."""

    SET_ASIDE = auto()
    SPLIT_CHANGED = auto()
    USERS_IN_TWO_VARIANTS = auto()
    CLOSED_VARIANT_IN_USE = auto()
    TOPIC_MISSING = auto()
    OPEN_TRANSACTION = auto()
    RECORDS_MISSED = auto()
    HISTORY_TRUNCATED = auto()
    TOPIC_RECREATED = auto()
    TOPIC_COMPACTED = auto()
    STATE_PRUNED = auto()
    EVENTS_STOP_EARLY = auto()
    RECOUNTING = auto()
    EDIT_APPLIES_LATE = auto()
    METRIC_STARTS_LATE = auto()
    SEGMENT_STARTS_LATE = auto()
    VALUES_LEFT_OUT = auto()
    OUTCOMES_OVERFLOWED = auto()
    IDS_FORGOTTEN = auto()
    DIFFERED_BEFORE_START = auto()
    DENOMINATOR_MOVED = auto()
    OTHER_GOAL_DOUBTFUL = auto()
    EFFECT_FADING = auto()
    GUARDRAIL_TOO_RARE = auto()
    SPLIT_DOUBTFUL = auto()
    LIFT_RULED_OUT = auto()
    CANNOT_SHIP = auto()
    OUTCOMES_STOPPED = auto()
    WINDOWS_START_LATE = auto()
    SEGMENT_SAMPLE_RATIO_MISMATCH = auto()
    SEGMENT_WORSE = auto()
    OUTCOMES_UNCLAIMED = auto()
    DUPLICATES_DROPPED = auto()
    WINDOWS_OPEN = auto()
    CUPED_COVERAGE = auto()
    EVENTS_RESENT = auto()
    USERS_MOVED_BY_RAMP = auto()
    DOMINANT_USER = auto()
    SKETCH_INCOMPLETE = auto()
    CHECK_SKIPPED = auto()


class EventCode(StrEnum):
    """The codes of notices that come from a sample of the events that one process has read."""

    NEAR_NAME = auto()
    VARIANT_READ_AS_EXPERIMENT = auto()
    NUMBER_FOR_BOOLEAN = auto()
    SEGMENT_ALL_OTHER = auto()
    SEGMENT_FIELD_MISSING = auto()
    EACH_REPEATS_EVENT = auto()
    EACH_FINDS_NOTHING = auto()
    EACH_FINDS_NO_VARIANT = auto()
    EACH_READS_OTHER_ITEMS = auto()
    OUTCOMES_WITHOUT_TIME = auto()
    EXPOSURES_TOO_LATE = auto()
    IDS_DIFFER_BY_CASE = auto()
    USER_ID_CHANGES = auto()
    EVENT_IDS_REPEAT = auto()
    EVENT_CHECK_FAILED = auto()


@dataclass(frozen=True, slots=True)
class Notice:
    code: Reason | Code | EventCode
    severity: Severity
    text: str
    remedy: str
    holds: tuple[Action, ...] = ()
    """While the notice stands, the decision on its variant, or on every one, is none of these.

    One about a metric holds back only a roll-back for that metric."""
    variant: str | None = None
    metric: str | None = None
    """Both are None in a notice about the whole experiment."""
    subject: Hashable = None
    """Tells it from others with the same code, variant and metric: a measure's name, say."""

    @property
    def identity(self) -> Hashable:
        """Stays the same while the figures in the text change."""
        return self.code, self.variant, self.metric, self.subject

    @property
    def needs_attention(self) -> bool:
        return self.severity is Severity.ERROR and bool(self.holds)

    def covers(self, metric: str, variant: str) -> bool:
        return self.metric in (None, metric) and self.variant in (None, variant)

    @property
    def sentence(self) -> str:
        """The notice as one line in a list of warnings, notes or reasons."""
        if self.code is Code.SET_ASIDE:
            return _then(self.text, self.remedy)
        return f"{self.text}; {self.remedy}" if self.sentence_has_remedy else self.text

    @property
    def sentence_has_remedy(self) -> bool:
        return self.code not in _SENTENCE_LACKS_REMEDY


_UNREAD = (Reason.PARTITION_MISSING, Reason.PARTITION_BEHIND)
# An experiment has not ended until every partition is read past its end.
_HELD_BY_UNREAD = (Action.SHIP, Action.ROLL_BACK, Action.INCONCLUSIVE)

_REASONS = {
    Reason.PARTITION_MISSING: (
        Severity.INFO,
        "a topic or partition has not been read yet",
        "wait for it; if that lasts, check that every topic exists and that a replica is running",
    ),
    Reason.PARTITION_BEHIND: (
        Severity.WARNING,
        "a partition is far behind its newest records",
        "wait for the backfill; if the lag grows, add replicas",
    ),
    Reason.PARTLY_PRUNED: (
        Severity.ERROR,
        "some partitions or users were counted again from a shorter log than the others",
        "set start to a time that every log reaches, or stop the replicas and prune the whole "
        "experiment",
    ),
    Reason.SAMPLE_RATIO_MISMATCH: (
        Severity.ERROR,
        "the split of users contradicts the planned shares",
        "add a phase if the split was changed, or correct variants if it is mistyped; otherwise "
        "find where one arm loses users",
    ),
    Reason.MIXED_USERS: (
        Severity.ERROR,
        "users seen in two variants are left out, which takes more from the smaller arm",
        "set mixed_users: first",
    ),
    Reason.OUTCOMES_BEFORE_EXPOSURE: (
        Severity.ERROR,
        "one arm has more outcomes that come before their user's exposure, and they do not count",
        "mend the clock or the delay of its exposures, and move start past the mending",
    ),
    Reason.VALUES_MISSING: (
        Severity.ERROR,
        "in an arm, over 1% of a measure's events have an absent or bad value",
        "if absent means 0, give the measure default: 0",
    ),
    Reason.CHECK_FAILED: (
        Severity.ERROR,
        "a check that a verdict depends on has failed",
        "the events are still counted; if it began with an edit, undo that, and report it",
    ),
    Reason.EMPTY_ARM: (
        Severity.INFO,
        "an arm has no users yet",
        "if that lasts, check the variant's name with abmonitor check",
    ),
    Reason.ZERO_DENOMINATOR: (
        Severity.WARNING,
        "an arm's denominator is zero",
        "if that lasts, check that both variants log the denominator's event",
    ),
    Reason.ZERO_NUMERATOR: (
        Severity.WARNING,
        "no event has added to the numerator in either arm",
        "if that lasts, check the measure's event with abmonitor check",
    ),
    Reason.TOO_LITTLE_DATA: (
        Severity.INFO,
        "too few users have contributed so far, or a few dominate",
        "wait; if it lasts, give the measure a cap, or list robots in events.ignore_users",
    ),
    Reason.NO_VARIANCE: (
        Severity.WARNING,
        "the metric does not vary between users",
        "check the metric: its numerator may be the same as its denominator. In place of a success "
        "rate of 100%, guard the failures",
    ),
    Reason.TOO_FEW_BEYOND: (
        Severity.INFO,
        "too few users have events beyond the quantile",
        "wait, or take a less extreme quantile",
    ),
    Reason.TIED_VALUES: (
        Severity.WARNING,
        "in both arms the quantile sits on one value that many events share, "
        "such as zero or a time-out",
        "take another quantile, or measure the share of events at that value",
    ),
}

# Programs may match these sentences, so they stay as they were released. A new code is not added.
_SENTENCE_LACKS_REMEDY = {
    *(Reason.PARTITION_MISSING, Reason.PARTITION_BEHIND, Reason.SAMPLE_RATIO_MISMATCH),
    *(Reason.EMPTY_ARM, Reason.ZERO_DENOMINATOR, Reason.ZERO_NUMERATOR, Reason.TOO_LITTLE_DATA),
    *(Reason.NO_VARIANCE, Reason.TOO_FEW_BEYOND, Reason.TIED_VALUES),
    *(Code.USERS_IN_TWO_VARIANTS, Code.CLOSED_VARIANT_IN_USE, Code.VALUES_LEFT_OUT),
    *(Code.RECORDS_MISSED, Code.HISTORY_TRUNCATED, Code.TOPIC_RECREATED, Code.TOPIC_COMPACTED),
    *(Code.RECOUNTING, Code.EDIT_APPLIES_LATE, Code.METRIC_STARTS_LATE, Code.SEGMENT_STARTS_LATE),
    *(Code.SEGMENT_SAMPLE_RATIO_MISMATCH, Code.SEGMENT_WORSE),
    *(Code.OUTCOMES_UNCLAIMED, Code.DUPLICATES_DROPPED, Code.WINDOWS_OPEN, Code.CUPED_COVERAGE),
    *(EventCode.NEAR_NAME, EventCode.SEGMENT_ALL_OTHER, EventCode.EVENT_CHECK_FAILED),
}


class Cause(StrEnum):
    """What an experiment was set aside for: a stored record, or the step that failed."""

    UNREADABLE_STATE = "unreadable_state"
    NEWER_STATE = "newer_state"
    PLANNING = "planning"
    RESTORING = "restoring"
    SELECTING = "selecting"
    FOLDING = "folding"
    LEDGER = "ledger"
    STORING = "storing"
    INFERENCE = "inference"
    RENDERING = "rendering"


_STEPS = {
    Cause.PLANNING: "working out what to count",
    Cause.RESTORING: "restoring its state",
    Cause.SELECTING: "selecting its events",
    Cause.FOLDING: "adding up its events",
    Cause.LEDGER: "updating its ledger",
    Cause.STORING: "storing its state",
    Cause.INFERENCE: "working out its results",
    Cause.RENDERING: "showing its results",
}
_IF_STOPPED = (
    "reload or restart to try again, and if it began with an edit, undo that; if it comes back, "
    "report it with the log. Nothing is lost while the input topics keep the unread records"
)
_IF_COUNTING = (
    "its events are still counted, and this is tried again at each refresh. If it began with an "
    "edit, undo that; if it stays, report it"
)


@dataclass(frozen=True, slots=True)
class SetAside:
    """Why an experiment has no results, while the others have."""

    cause: Cause
    text: str
    remedy: str

    @classmethod
    def after(cls, error: Exception, step: Cause) -> "SetAside":
        """Describes an unexpected error in one step, without quoting its message."""
        is_counting = step in (Cause.INFERENCE, Cause.RENDERING)
        text = f"{_STEPS[step]} failed with {kind_and_place(error)}"
        return cls(step, text, _IF_COUNTING if is_counting else _IF_STOPPED)

    def notice(self) -> Notice:
        text = f"set aside, with no results: {self.text}"
        holds = tuple(action for action in Action if action is not Action.WAIT)
        return Notice(Code.SET_ASIDE, Severity.ERROR, text, self.remedy, holds)

    def __str__(self) -> str:
        return _then(self.text, self.remedy)


def _then(text: str, remedy: str) -> str:
    return f"{text}. {remedy[0].upper()}{remedy[1:]}"
