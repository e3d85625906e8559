"""What to do with each treatment, and why."""

from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple


class Action(StrEnum):
    WAIT = "wait"
    SHIP = "ship"
    ROLL_BACK = "roll_back"
    INCONCLUSIVE = "inconclusive"


class GuardrailStatus(StrEnum):
    SAFE = "safe"
    BREACHED = "breached"
    UNKNOWN = "unknown"

    @property
    def sign(self) -> int:
        """1 if safe, -1 if breached, else 0."""
        return (self is GuardrailStatus.SAFE) - (self is GuardrailStatus.BREACHED)


class DecisionReason(StrEnum):
    GUARDRAIL_BREACHED = "guardrail_breached"
    GOAL_WORSE = "goal_worse"
    GOAL_BETTER = "goal_better"
    GUARDRAILS_SAFE = "guardrails_safe"
    NOT_READY = "not_ready"
    NO_GOAL_BETTER = "no_goal_better"
    GUARDRAIL_UNKNOWN = "guardrail_unknown"
    HELD = "held"
    MIN_DURATION = "min_duration"
    END_UNREAD = "end_unread"
    ENDED = "ended"
    PLAN_OVER = "plan_over"
    SET_ASIDE = "set_aside"


class Rationale(NamedTuple):
    """One reason for a decision, with its explanation."""

    reason: DecisionReason
    explanation: str
    """In plain words, starting in lower case and with no full stop. It may hold users' names."""
    metric: str | None = None


@dataclass(frozen=True, slots=True)
class Decision:
    variant: str
    action: Action
    grounds: tuple[Rationale, ...]
    """What decided, or what is still in the way. Never empty."""
    duration: float | None = None
    """The seconds for which both arms were open and had traffic; None if no event has a time."""
    needs_attention: bool = False
    """Something holds it back that waiting will not mend."""

    @property
    def reasons(self) -> tuple[DecisionReason, ...]:
        return tuple(dict.fromkeys(ground.reason for ground in self.grounds))

    @property
    def explanation(self) -> str:
        return "; ".join(ground.explanation for ground in self.grounds)


@dataclass(frozen=True, slots=True)
class Guardrail:
    metric: str
    variant: str
    margin: float
    """The harm that is tolerated: a fall if higher is better, else a rise."""
    status: GuardrailStatus
    scale: str = "relative"
    """Of the margin: relative or absolute."""
    worst_harm: float | None = None
    """On that scale, the most harm that is not ruled out. It is safe once that is in the margin."""
