"""What is summed, compared and broken down, for any experiment to use."""

from enum import Enum, auto
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from monitor.config.base import Duration, KeyProblemError, Name, Names, Section, canonical_label
from monitor.config.events import Where
from monitor.config.paths import FieldPaths

USERS = "users"
"""The built-in measure that counts each user once."""
OTHER = "other"
"""The built-in value of a segment, for all that is absent or not listed."""
MAX_VALUE = 1e18  # far above any real value, and far below what overflows a sum of squares
MAX_SEGMENT_VALUES = 50


class Measure(Section):
    event: Annotated[Names, Field(min_length=1)] | None = None
    value: FieldPaths | None = None
    default: float | None = Field(default=None, ge=-MAX_VALUE, le=MAX_VALUE)
    where: Where = {}
    cap: float | None = Field(default=None, gt=0)
    after: Duration | None = None
    within: Duration | None = None

    @property
    def takes_every_event(self) -> bool:
        return self.event is None and not self.where

    @property
    def has_window(self) -> bool:
        return self.after is not None or self.within is not None

    @model_validator(mode="after")
    def _is_coherent(self) -> Self:
        if self.default is not None and self.value is None:
            raise KeyProblemError("default", problem="it stands in for a missing value; set value")
        if self.within is not None and self.within <= (self.after or 0):
            least = "after, since both count from the exposure" if self.after else "0"
            raise KeyProblemError("within", problem=f"it must be longer than {least}")
        return self


class Kind(Enum):
    """What is summed for a metric. `monitor.metrics` has an estimator for each."""

    RATIO = auto()
    """The totals of its measures."""
    EVENT_QUANTILE = auto()
    """A histogram of its measure's values, an event at a time."""
    USER_QUANTILE = auto()
    """A histogram of its measure's totals, a user at a time."""


class Metric(Section):
    """A numerator with or without a denominator, or a quantile of a measure."""

    numerator: Name | None = None
    denominator: Name | None = None
    quantile: float | None = None
    of: Name | None = None
    over: Literal["events", "users"] = "events"
    better: Literal["higher", "lower"] = "higher"

    @property
    def kind(self) -> Kind:
        if self.of is None:
            return Kind.RATIO
        return Kind.USER_QUANTILE if self.over == "users" else Kind.EVENT_QUANTILE

    @property
    def measure(self) -> str:
        """The numerator, or the measure that the quantile is of."""
        return self.numerator or self.of or ""

    @property
    def measures(self) -> tuple[str, ...]:
        """That, and the denominator if there is one."""
        return (self.measure, self.denominator) if self.denominator else (self.measure,)

    @model_validator(mode="after")
    def _is_one_kind(self) -> Self:
        if self.quantile is None and self.of is None:
            if self.numerator is None:
                raise KeyProblemError("numerator", problem="this key is required; add it")
            if "over" in self.model_fields_set:
                problem = "only a quantile has it; for a mean per user, set denominator: users"
                raise KeyProblemError("over", problem=problem)
        elif self.numerator or self.denominator:
            key = "numerator" if self.numerator else "denominator"
            problem = "a quantile has none; write it as in {quantile: 0.95, of: latency}"
            raise KeyProblemError(key, problem=problem)
        elif self.of is None:
            raise KeyProblemError("of", problem="a quantile needs it; name a measure with a value")
        elif self.quantile is None or not 0 < self.quantile < 1:
            raise KeyProblemError("quantile", problem="give one between 0 and 1; p95 is 0.95")
        return self


class Segment(Section):
    field: FieldPaths
    values: Annotated[Names, Field(min_length=1)]

    @property
    def labels(self) -> tuple[str, ...]:
        """The segment's axis, which the order of `values` does not change."""
        return (*sorted(self.values), OTHER)

    @model_validator(mode="after")
    def _values_are_few_and_distinct(self) -> Self:
        if len(self.values) > MAX_SEGMENT_VALUES:
            problem = f"list at most {MAX_SEGMENT_VALUES} values; the rest count as {OTHER}"
        elif OTHER in self.values:
            problem = f"{OTHER} is built in, for all that is not listed; remove it"
        elif len(set(map(canonical_label, self.values))) < len(self.values):
            problem = "a value is listed twice, or in two spellings; remove the repeat"
        else:
            return self
        raise KeyProblemError("values", problem=problem)
