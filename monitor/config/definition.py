"""The part of the config that decides an experiment's sums, in a canonical order."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta

from xxhash import xxh3_64_intdigest

from monitor.config.base import Section, microseconds
from monitor.config.experiments import Experiment
from monitor.config.measures import USERS, Kind, Measure, Metric
from monitor.config.root import Config

_UNORDERED_LISTS = ("event", "one_of", "none_of", "values")


@dataclass(frozen=True, slots=True)
class Definition:
    """One experiment as it is counted: its settings, and the axes of its sums.

    Reordering the config or renaming a measure changes no axis.
    """

    name: str
    config: Config
    settings: Experiment
    metrics: tuple[str, ...]
    """Those that these sums serve. One that was added late has a definition of its own."""
    segments: tuple[str, ...]
    """Likewise."""
    since: int | None
    """For such a definition, the event time from which the service feeds it, in microseconds."""
    variants: tuple[str, ...]
    """The variant axis."""
    phase_starts: tuple[int, ...]
    """In microseconds, for each phase but the first."""
    measures: tuple[Measure, ...]
    """The measure axis. After these come, with `cuped`, the same measures before `start`; and
    with a ledger, one column for users."""
    columns: Mapping[str, int]
    """Each measure's place on that axis, by name."""
    histograms: tuple[int, ...]
    """The places of the measures that quantiles over events are of."""
    user_histograms: tuple[int, ...]
    """Likewise, for quantiles over users."""
    counts_every_event: bool
    """Any event that names a variant counts its user, whether or not a measure matches it."""
    has_format_2_rules: bool = False
    """For state of format 1 or 2, whose events must be taken back as they were counted: a repeat
    needed only the same id, a user could join while a single arm was open, and one whom a ramp
    moved was mixed."""

    # Worked out once, since every report asks for them many times.
    treatments: tuple[str, ...] = field(init=False)
    shares: tuple[tuple[float, ...], ...] = field(init=False)
    """[phase, variant]"""
    metrics_by_kind: Mapping[Kind, tuple[str, ...]] = field(init=False)
    """For the kinds that it has."""
    measure_windows: Mapping[int, int] = field(init=False)
    """By the place of each measure with a window: the microseconds until that has closed. One with
    only `after` has no end, and counts as closed once it has begun."""

    def __post_init__(self) -> None:
        plans, metrics = self.settings.shares_by_phase, self.config.metrics
        kinds = {kind: tuple(m for m in self.metrics if metrics[m].kind is kind) for kind in Kind}
        windows = {
            at: round((measure.within or measure.after or 0) * 1e6)
            for at, measure in enumerate(self.measures)
            if measure.has_window
        }
        for name, value in (
            ("measure_windows", windows),
            ("treatments", self.settings.treatments),
            ("shares", tuple(tuple(plan[v] for v in self.variants) for plan in plans)),
            ("metrics_by_kind", {kind: names for kind, names in kinds.items() if names}),
        ):
            object.__setattr__(self, name, value)

    @property
    def summed_metrics(self) -> tuple[str, ...]:
        """The metrics that are ratios of sums: all but the quantiles."""
        return self.metrics_by_kind.get(Kind.RATIO, ())

    @property
    def histogram_places(self) -> tuple[int, ...]:
        """What each of its histograms is filed under. Those over users follow the measure axis."""
        return (*self.histograms, *(self.width + column for column in self.user_histograms))

    def histogram_place(self, metric: Metric) -> int:
        return self.columns[metric.measure] + self.width * (metric.kind is Kind.USER_QUANTILE)

    @property
    def salt(self) -> int:
        return xxh3_64_intdigest(self.name.encode())

    @property
    def width(self) -> int:
        return _width(self.settings, len(self.measures))

    @property
    def phases(self) -> int:
        """The length of the phase axis."""
        return len(self.phase_starts) + 1

    @property
    def single_arm_phases(self) -> tuple[int, ...]:
        """The phases in which nobody joins a ledger, as there is no other arm to compare with."""
        if not self.settings.per_user or self.has_format_2_rules:
            return ()
        return tuple(at for at, plan in enumerate(self.shares) if sum(map(bool, plan)) < 2)

    @property
    def keeps_moved_users(self) -> bool:
        """Whether a user who meets another variant only in a later phase is moved, and not mixed.

        Its ledger then also sums each user's events up to the end of the phase that they joined in.
        """
        settings = self.settings
        is_ramp = settings.per_user and self.phases > 1 and settings.mixed_users == "exclude"
        return is_ramp and not self.has_format_2_rules

    @property
    def has_outcomes(self) -> bool:
        """Whether some events assign nobody, and count only for a user who has already joined."""
        return bool(self.settings.exposure or self.settings.exposure_end or self.single_arm_phases)

    @property
    def valued_measures(self) -> list[int]:
        """The places of the measures that read a value, which an event may lack."""
        return [at for at, measure in enumerate(self.measures) if measure.value]

    @property
    def uncapped_measures(self) -> list[int]:
        """The places of the measures with no cap, whose totals can be split by time."""
        return [at for at, measure in enumerate(self.measures) if measure.cap is None]

    @property
    def windows(self) -> list[int]:
        """The distinct lengths among `measure_windows`, ascending."""
        return sorted(set(self.measure_windows.values()))

    def window_of(self, metric: str) -> int | None:
        """The microseconds until all of a metric's windows have closed, or None if it has none."""
        windows = self.measure_windows
        places = (self.columns[name] for name in self.config.metrics[metric].measures)
        return max((windows[at] for at in places if at in windows), default=None)


def define(
    config: Config,
    name: str,
    *,
    metrics: Sequence[str] | None = None,
    segments: Sequence[str] | None = None,
    since: int | None = None,
    has_format_2_rules: bool = False,
) -> Definition:
    """The definition of an experiment, or of just some of its metrics and segments."""
    settings = config.experiments[name]
    served = tuple(settings.all_metrics if metrics is None else metrics)
    named = config.measures_of(name, served)
    by_description = {described(measure): measure for measure in named.values()}
    order = sorted(by_description)
    columns = {label: order.index(described(measure)) for label, measure in named.items()}
    if settings.per_user:
        columns[USERS] = _width(settings, len(order)) - 1
    segments = settings.segments if segments is None else segments
    used = [config.metrics[metric] for metric in served]

    def places_for(kind: Kind) -> tuple[int, ...]:
        return tuple(sorted({columns[metric.measure] for metric in used if metric.kind is kind}))

    return Definition(
        name=name,
        config=config,
        settings=settings,
        metrics=served,
        segments=tuple(sorted(segments, key=lambda segment: described(config.segments[segment]))),
        since=since,
        variants=tuple(sorted(settings.all_variants)),
        phase_starts=tuple(microseconds(phase.start) for phase in settings.phases),
        measures=tuple(by_description[description] for description in order),
        columns=columns,
        histograms=places_for(Kind.EVENT_QUANTILE),
        user_histograms=places_for(Kind.USER_QUANTILE),
        counts_every_event=_counts_every_event(config, settings, served, named),
        has_format_2_rules=has_format_2_rules,
    )


def define_all(config: Config) -> list[Definition]:
    return [define(config, name) for name in config.experiments]


def _width(settings: Experiment, measures: int) -> int:
    return measures * (2 if settings.cuped else 1) + settings.per_user


def _counts_every_event(
    config: Config, settings: Experiment, metrics: Sequence[str], named: dict[str, Measure]
) -> bool:
    """Whether any event makes a user. Not if some measure is on an event that all users have.

    Otherwise the measures would see only the users who acted, whose number a lift changes.
    """
    if settings.exposure or any(measure.takes_every_event for measure in named.values()):
        return False
    if settings.count_every_event is not None:
        return settings.count_every_event
    for metric in map(config.metrics.__getitem__, metrics):
        if metric.denominator in named:
            acting = named[metric.measure].event if metric.measure in named else ()
            # Revenue over orders takes one event twice, so it too sees only those who acted.
            if not set(named[metric.denominator].event or [None]) <= set(acting or [None]):
                return False
    return True


def described(section: Section) -> str:
    """One spelling of a section, whatever the order of its keys and of its unordered lists."""
    # Defaults are left out, so that an option added later changes no stored fingerprint.
    given = section.model_dump(exclude_defaults=True)
    for part in (given, *given.get("where", {}).values()):
        for key in _UNORDERED_LISTS:
            if key in part:
                part[key] = sorted(set(part[key]))
    return json.dumps(given, sort_keys=True, default=_as_number)


def _as_number(value: datetime | timedelta) -> float:
    return value.timestamp() if isinstance(value, datetime) else value.total_seconds()
