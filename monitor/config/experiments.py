"""An experiment: its variants over time, what it compares, and how it is decided."""

from typing import Annotated, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Discriminator,
    Field,
    Tag,
    TypeAdapter,
    model_validator,
)

from monitor.config.base import (
    Duration,
    KeyProblemError,
    Moment,
    Name,
    Names,
    Section,
    as_list,
    canonical_label,
)
from monitor.config.events import Where
from monitor.config.measures import Measure as Measure
from monitor.config.paths import FieldPaths
from monitor.text import suggestion

MAX_VARIANTS = 32
MAX_PHASES = 20
_SMALLEST_SHARE = 1e-9
WAIVABLE = (
    "denominator_moved",
    "differed_before_start",
    "dominant_user",
    "effect_fading",
    "events_resent",
    "mixed_users",
    "other_goal_doubtful",
    "outcomes_before_exposure",
    "outcomes_stopped",
    "sample_ratio_mismatch",
    "values_missing",
    "windows_open",
    "windows_start_late",
)
"""The notices that are matters of judgement. The others hold a decision for want of figures."""


def _below_one(confidence: float) -> float:
    if confidence > 1 - 1e-9:
        raise ValueError("it must be below 1; write 95% as 0.95")
    return confidence


def _a_margin(margin: float) -> float:
    if not 0 <= margin < 1:
        raise ValueError("give the tolerated harm from 0 to below 1; write 2% as 0.02")
    return margin


def _a_power(power: float) -> float:
    if not 0.5 <= power <= 0.999:
        raise ValueError("give it from 0.5 to 0.999; write 80% as 0.8")
    return power


def _waivable(code: str) -> str:
    if code not in WAIVABLE:
        raise ValueError(f"{code!r} is no check that can be waived; {suggestion(code, WAIVABLE)}")
    return code


def _zero_or_sizeable(share: float) -> float:
    if 0 < share < _SMALLEST_SHARE:
        raise ValueError(f"it must be 0, which closes the arm, or at least {_SMALLEST_SHARE}")
    return share


def _some_are_open(shares: dict[str, float]) -> dict[str, float]:
    if not any(shares.values()):
        raise ValueError("give some variant a share above 0, as in {A: 0.5, B: 0.5}")
    return shares


def _one_or_sorted(given: object) -> str | tuple[str, ...]:
    names = sorted(set(_SOME_NAMES.validate_python(given)))
    return names[0] if len(names) == 1 else tuple(names)


_SOME_NAMES: TypeAdapter[tuple[str, ...]] = TypeAdapter(Annotated[Names, Field(min_length=1)])
_Exposure = Annotated[str | tuple[str, ...], BeforeValidator(_one_or_sorted)]
_Share = Annotated[float, Field(ge=0, le=1e9), AfterValidator(_zero_or_sizeable)]
_Shares = Annotated[dict[Name, _Share], AfterValidator(_some_are_open)]


class Phase(Section):
    start: Moment = Field(alias="from")
    variants: _Shares
    """One that is left out is closed."""


class AbsoluteMargin(Section):
    """A guardrail's tolerated harm in the metric's own unit, where a plain number is relative."""

    absolute: float = Field(ge=0)


def _kind_of_margin(given: object) -> str:
    return "[mapping]" if isinstance(given, dict | AbsoluteMargin) else "[number]"


_Margin = Annotated[
    Annotated[float, AfterValidator(_a_margin), Tag("[number]")]
    | Annotated[AbsoluteMargin, Tag("[mapping]")],
    Discriminator(_kind_of_margin),
]


class Experiment(Section):
    control: Name
    variants: _Shares
    """Until the first of `phases`."""
    phases: Annotated[tuple[Phase, ...], BeforeValidator(as_list)] = ()
    metrics: Names = ()
    """The goals."""
    guardrails: dict[Name, _Margin] = {}
    secondary: Names = ()
    segments: Names = ()
    start: Moment | None = None
    exposure_end: Moment | None = None
    end: Moment | None = None
    min_duration: Duration | None = None
    final_look: bool = False
    confidence: Annotated[float, AfterValidator(_below_one)] = Field(default=0.95, gt=0)
    replicates: int = Field(default=256, ge=2, le=65536)
    expected_lift: float | None = Field(default=None, ge=1e-6, le=100)
    power: Annotated[float, AfterValidator(_a_power)] | None = None
    waive: Annotated[
        tuple[Annotated[Name, AfterValidator(_waivable)], ...], BeforeValidator(as_list)
    ] = ()
    correction: Literal["bonferroni", "none"] = "bonferroni"
    where: Where = {}
    variant_field: FieldPaths | None = None
    count_every_event: bool | None = None
    per_user: bool = False
    exposure: _Exposure | None = None
    """One name stays a string, which stored state is filed under. Read `exposures`."""
    mixed_users: Literal["exclude", "first"] = "exclude"
    cuped: Duration | None = None
    lateness_seconds: float = Field(default=3600, ge=0, le=1e9)
    max_waiting: int = Field(default=2_000_000, ge=1)
    duplicate_window: Duration = 86400.0
    max_ids: int = Field(default=5_000_000, ge=1)

    @property
    def exposures(self) -> tuple[str, ...]:
        return (self.exposure,) if isinstance(self.exposure, str) else self.exposure or ()

    @property
    def deciding_metrics(self) -> tuple[str, ...]:
        """The goals, then the other guardrails."""
        return tuple(dict.fromkeys((*self.metrics, *self.guardrails)))

    @property
    def all_metrics(self) -> tuple[str, ...]:
        return (*self.deciding_metrics, *self.secondary)

    def margin_of(self, guardrail: str) -> tuple[float, str]:
        """Its margin, and whether that is relative or absolute."""
        margin = self.guardrails[guardrail]
        if isinstance(margin, AbsoluteMargin):
            return margin.absolute, "absolute"
        return margin, "relative"

    @property
    def all_variants(self) -> tuple[str, ...]:
        """Of every phase, in the config's order."""
        later = (variant for phase in self.phases for variant in phase.variants)
        return tuple(dict.fromkeys((*self.variants, *later)))

    @property
    def shares_by_phase(self) -> tuple[dict[str, float], ...]:
        """For `variants` and then each of `phases`: every variant's share, summing to 1."""
        names, plans = self.all_variants, [self.variants, *(p.variants for p in self.phases)]
        return tuple({v: plan.get(v, 0.0) / sum(plan.values()) for v in names} for plan in plans)

    @property
    def shares(self) -> dict[str, float]:
        """Until the first of `phases`."""
        return self.shares_by_phase[0]

    @property
    def treatments(self) -> tuple[str, ...]:
        """The variants that are open beside the control in some phase."""
        plans = [plan for plan in self.shares_by_phase if plan[self.control]]
        others = (variant for variant in self.all_variants if variant != self.control)
        return tuple(variant for variant in others if any(plan[variant] for plan in plans))

    @model_validator(mode="after")
    def _variants_can_be_compared(self) -> Self:
        names = self.all_variants
        if not 2 <= len(names) <= MAX_VARIANTS:
            raise KeyProblemError(
                "variants", problem=f"list 2 to {MAX_VARIANTS} variants, as in {{A: 0.5, B: 0.5}}"
            )
        if len(set(map(canonical_label, names))) < len(names):
            raise KeyProblemError(
                "variants", problem="two names spell the same value, as 1 and 1.0 do; rename one"
            )
        if self.control not in names:
            remedy = suggestion(self.control, names)
            raise KeyProblemError("control", problem=f"{self.control!r} is not a variant; {remedy}")
        if not self.treatments:
            raise KeyProblemError(
                "variants",
                problem="the control and another variant need shares above 0 at the same time; "
                "to close an arm from some moment on, keep its share here and add a phase",
            )
        return self

    @model_validator(mode="after")
    def _times_are_in_order(self) -> Self:
        if self.start and self.end and self.end <= self.start:
            raise KeyProblemError("end", problem="it must be later than start")
        if self.exposure_end and self.start and self.exposure_end <= self.start:
            raise KeyProblemError("exposure_end", problem="it must be later than start")
        if self.exposure_end and self.end and self.end < self.exposure_end:
            raise KeyProblemError("exposure_end", problem="it must not be later than end")
        if self.final_look and not self.end:
            raise KeyProblemError("final_look", problem="it is taken at the end; add end")
        if len(self.phases) > MAX_PHASES:
            raise KeyProblemError("phases", problem=f"list at most {MAX_PHASES}")
        for place, phase in enumerate(self.phases):
            if place and phase.start <= self.phases[place - 1].start:
                problem = "it must be later than the phase before; list phases in ascending order"
            elif self.start and phase.start < self.start:
                problem = "it is before start; the shares at the start belong in variants"
            elif self.end and phase.start >= self.end:
                problem = "it must be earlier than end; remove a phase that will not take place"
            else:
                continue
            raise KeyProblemError("phases", str(place), "from", problem=problem)
        return self

    @model_validator(mode="after")
    def _can_be_decided(self) -> Self:
        if not self.deciding_metrics:
            problem = "list at least one goal here, or add guardrails"
            raise KeyProblemError("metrics", problem=problem)
        for metric in set(self.secondary).intersection(self.deciding_metrics):
            problem = f"{metric!r} is also a goal or a guardrail; list it in one place"
            raise KeyProblemError("secondary", problem=problem)
        if self.power is None:
            return self
        if self.expected_lift is None:
            problem = "it is the chance of finding a certain lift; add expected_lift"
        elif self.final_look:
            problem = "a planned test has its own end; remove final_look"
        elif not self.metrics:
            problem = "it is the chance of finding a lift in a goal; list one in metrics"
        else:
            return self
        raise KeyProblemError("power", problem=problem)

    @model_validator(mode="after")
    def _is_coherent(self) -> Self:
        for key, kind, names in (
            ("metrics", "metric", self.metrics),
            ("secondary", "metric", self.secondary),
            ("segments", "segment", self.segments),
        ):
            if len(set(names)) < len(names):
                raise KeyProblemError(key, problem=f"a {kind} is listed twice; remove the repeat")
        for key, feature, is_used in (
            ("exposure", "attribution", self.exposure is not None),
            ("exposure_end", "knowing who has joined", self.exposure_end is not None),
            ("cuped", "each user's earlier period", self.cuped is not None),
            ("mixed_users", "a user's first variant", self.mixed_users == "first"),
        ):
            if is_used and not self.per_user:
                problem = f"{feature} needs a row per user; add per_user: true"
                raise KeyProblemError(key, problem=problem)
        if self.cuped is not None and not self.start:
            raise KeyProblemError("cuped", problem="it is the period before start; add start")
        for key, duration in (("cuped", self.cuped), ("duplicate_window", self.duplicate_window)):
            if duration == 0:
                raise KeyProblemError(key, problem="it must be longer than 0, as in 7d")
        return self
