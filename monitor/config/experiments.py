"""What is measured and compared."""

from datetime import UTC, datetime
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from monitor.config.base import KeyProblemError, Name, Names, Section, canonical_label
from monitor.config.events import Where
from monitor.config.paths import FieldPaths
from monitor.text import suggestion

USERS = "users"
"""The built-in measure that counts each user once."""
MAX_VARIANTS = 32  # the user sample has one bit for each
MAX_VALUE = 1e18  # far above any real value, and far below what overflows a sum of squares


def _with_zone(moment: datetime) -> datetime:
    if moment.year < 1973:  # 2026 and 20260301 would pass as epoch seconds
        raise ValueError("expected a date from 1973 on, as in 2026-03-01 or 2026-03-01T09:00:00Z")
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)


def _below_one(confidence: float) -> float:
    if confidence > 1 - 1e-9:
        raise ValueError("it must be below 1; write 95% as 0.95")
    return confidence


Moment = Annotated[datetime, AfterValidator(_with_zone)]


class Measure(Section):
    event: Annotated[Names, Field(min_length=1)] | None = None
    value: FieldPaths | None = None
    default: float | None = Field(default=None, ge=-MAX_VALUE, le=MAX_VALUE)
    where: Where = {}
    cap: float | None = Field(default=None, gt=0)

    @model_validator(mode="after")
    def _default_has_a_value(self) -> Self:
        if self.default is not None and self.value is None:
            raise KeyProblemError("default", problem="it stands in for a missing value; set value")
        return self


class Metric(Section):
    numerator: Name
    denominator: Name | None = None
    better: Literal["higher", "lower"] = "higher"


class Experiment(Section):
    control: Name
    variants: dict[Name, Annotated[float, Field(ge=1e-9, le=1e9)]]
    metrics: Annotated[Names, Field(min_length=1)]
    start: Moment | None = None
    end: Moment | None = None
    confidence: Annotated[float, AfterValidator(_below_one)] = Field(default=0.95, gt=0)
    replicates: int = Field(default=256, ge=2, le=65536)
    expected_lift: float = Field(default=0.05, ge=1e-6, le=100)
    correction: Literal["bonferroni", "none"] = "bonferroni"
    where: Where = {}
    variant_field: FieldPaths | None = None
    count_every_event: bool | None = None
    per_user: bool = False
    exposure: Name | None = None
    lateness_seconds: float = Field(default=3600, ge=0, le=1e9)
    max_waiting: int = Field(default=2_000_000, ge=1)

    @property
    def shares(self) -> dict[str, float]:
        total = sum(self.variants.values())
        return {variant: share / total for variant, share in self.variants.items()}

    @model_validator(mode="after")
    def _is_coherent(self) -> Self:
        if not 2 <= len(self.variants) <= MAX_VARIANTS:
            raise KeyProblemError(
                "variants", problem=f"list 2 to {MAX_VARIANTS} variants, as in {{A: 0.5, B: 0.5}}"
            )
        if len(set(map(canonical_label, self.variants))) < len(self.variants):
            raise KeyProblemError(
                "variants", problem="two names spell the same value, as 1 and 1.0 do; rename one"
            )
        if self.control not in self.variants:
            remedy = suggestion(self.control, self.variants)
            raise KeyProblemError("control", problem=f"{self.control!r} is not a variant; {remedy}")
        if len(set(self.metrics)) < len(self.metrics):
            raise KeyProblemError("metrics", problem="a metric is listed twice; remove the repeat")
        if self.start and self.end and self.end <= self.start:
            raise KeyProblemError("end", problem="it must be later than start")
        if self.exposure is not None and not self.per_user:
            raise KeyProblemError(
                "exposure", problem="attribution needs a row per user; add per_user: true"
            )
        return self
