"""The whole config, and the references between its sections."""

from collections.abc import Collection
from typing import Annotated, Self

from pydantic import BeforeValidator, Field, model_validator

from monitor.config.base import KeyProblemError, Name, Section, canonical_label
from monitor.config.events import Events
from monitor.config.experiments import Experiment
from monitor.config.measures import USERS, Kind, Measure, Metric, Segment
from monitor.config.service import Http, Kafka
from monitor.errors import ConfigError
from monitor.text import suggestion

MAX_SEGMENT_VALUES_IN_ALL = 100

_MeasureOrBlank = Annotated[Measure, BeforeValidator(lambda given: {} if given is None else given)]


class Config(Section):
    kafka: Kafka | None = None
    http: Http = Http()
    refresh_seconds: float = Field(default=3, ge=0.05, le=3600)
    max_experiment_mib: int = Field(default=512, ge=1)
    events: Events = Events()
    measures: dict[Name, _MeasureOrBlank] = Field(min_length=1)
    metrics: dict[Name, Metric] = Field(min_length=1)
    segments: dict[Name, Segment] = {}
    experiments: dict[Name, Experiment] = Field(min_length=1)

    def require_kafka(self) -> Kafka:
        if self.kafka is None:
            raise ConfigError("kafka: this command needs it; add kafka: {topics: [...]}")
        return self.kafka

    def measures_of(self, experiment: str, only: Collection[str] = ()) -> dict[str, Measure]:
        """The measures that an experiment's metrics use, or `only` these; not the built-in one."""
        metrics = [self.metrics[name] for name in only or self.experiments[experiment].all_metrics]
        used = {part for metric in metrics for part in metric.measures}
        return {name: measure for name, measure in self.measures.items() if name in used}

    @model_validator(mode="after")
    def _references_resolve(self) -> Self:
        if USERS in self.measures:
            raise KeyProblemError("measures", USERS, problem="this name is built in; rename it")
        for name, metric in self.metrics.items():
            _require(metric.numerator, [*self.measures, USERS], "metrics", name, "numerator")
            _require(metric.denominator, [*self.measures, USERS], "metrics", name, "denominator")
            _require(metric.of, self.measures, "metrics", name, "of")
            if metric.kind is Kind.EVENT_QUANTILE:
                self._has_event_values(name, metric.measure)
        if len(set(map(canonical_label, self.experiments))) < len(self.experiments):
            raise KeyProblemError("experiments", problem="two names spell one value; rename one")
        for name, experiment in self.experiments.items():
            for key in ("metrics", "guardrails", "secondary"):
                for metric_name in getattr(experiment, key):
                    _require(metric_name, self.metrics, "experiments", name, key)
            self._segments_fit(name)
            if experiment.exposure and not any(r.fields.user for r in self.events.readings):
                problem = "outcomes join their exposure by user; set events.fields.user"
                raise KeyProblemError("experiments", name, "exposure", problem=problem)
            if not experiment.per_user:
                self._needs_no_ledger(name)
        if self.kafka:
            for topic in self.events.topics:
                _require(topic, self.kafka.topics, "events", "topics", topic)
        return self

    def _has_event_values(self, metric: str, name: str) -> None:
        if self.measures[name].value is None:
            problem = f"a quantile is of events' values; give measure {name!r} a value"
            problem += ", or set over: users for a quantile of each user's count"
        elif self.measures[name].cap is not None:
            problem = f"a quantile is over events, and the cap on {name!r} is on users' totals; "
            problem += "use a measure without one, or set over: users"
        else:
            return
        raise KeyProblemError("metrics", metric, "of", problem=problem)

    def _segments_fit(self, name: str) -> None:
        path, used = ("experiments", name, "segments"), self.experiments[name].segments
        for segment in used:
            if not self.segments:
                problem = f"{segment!r} is not defined; add it under the top-level key segments"
                raise KeyProblemError(*path, problem=problem)
            _require(segment, self.segments, *path)
        if (count := sum(len(self.segments[s].values) for s in used)) > MAX_SEGMENT_VALUES_IN_ALL:
            problem = f"they list {count} values; keep at most {MAX_SEGMENT_VALUES_IN_ALL} in all"
            raise KeyProblemError(*path, problem=problem)

    def _needs_no_ledger(self, name: str) -> None:
        needs = [
            f"the {'window' if measure.has_window else 'cap'} on measure {measure_name!r}"
            for measure_name, measure in self.measures_of(name).items()
            if measure.cap is not None or measure.has_window
        ] + [
            f"the measure users in metric {metric!r}"
            for metric in self.experiments[name].all_metrics
            if USERS in self.metrics[metric].measures
        ]
        needs += [
            f"the quantile over users in metric {metric!r}"
            for metric in self.experiments[name].all_metrics
            if self.metrics[metric].kind is Kind.USER_QUANTILE
        ]
        if self.events.has_ids:
            needs.append("dropping repeats of events.fields.id")
        if needs:
            problem = f"{needs[0]} needs a row per user; add per_user: true"
            raise KeyProblemError("experiments", name, "per_user", problem=problem)


def _require(name: str | None, known: Collection[str], *path: str) -> None:
    if name is not None and name not in known:
        raise KeyProblemError(*path, problem=f"{name!r} is not defined; {suggestion(name, known)}")
