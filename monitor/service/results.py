"""Each experiment's report, from the totals of its editions."""

import logging
import time
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from monitor.analysis import Provenance, report_experiment
from monitor.analysis.checks.dominance import with_ids
from monitor.config import Config, Experiment
from monitor.config.base import microseconds
from monitor.counting.sketch import RecentCounts
from monitor.counting.sums import Tally, empty_tally
from monitor.editions.isolation import Isolation
from monitor.events.diagnosis.findings import Findings
from monitor.kafka.cluster import Topic
from monitor.report import (
    Cause,
    Code,
    Coverage,
    ExperimentReport,
    Notice,
    SetAside,
    Severity,
    set_aside_report,
)
from monitor.service.coverage import LogEnds, combined, coverage_of
from monitor.state.catalog import Catalog
from monitor.state.plan import LiveEdition, Loss
from monitor.state.snapshot import Subtotal
from monitor.text import printable

log = logging.getLogger(__name__)

_REUSE_SECONDS = 15  # a decision can change with the clock alone
_USER_COUNTS_SECONDS = 30
_QUIET_MICROSECONDS = 12 * 3600 * 10**6
_QUIET_GAPS = 100


class _Worked(NamedTuple):
    sums: list[tuple[LiveEdition, Tally, Coverage]]
    report: ExperimentReport
    at: float
    sketch_revision: int
    counts: RecentCounts


class Results:
    def __init__(
        self, catalog: Catalog, isolation: Isolation, totals: Mapping[str, Subtotal], ends: LogEnds
    ) -> None:
        self._isolation = isolation
        self._catalog, self._totals, self._ends = catalog, totals, ends
        self._last: dict[str, _Worked] = {}
        self._failed: dict[str, SetAside] = {}
        self._logged: dict[str, set[Hashable]] = {}

    def reports(
        self,
        config: Config,
        editions: Mapping[str, Sequence[LiveEdition]],
        topics: Mapping[str, Topic],
        findings: Findings,
    ) -> tuple[ExperimentReport, ...]:
        """An experiment whose inference fails is still counted: more events may mend that."""
        faults, worked, failed = self._isolation.faults, {}, {}
        for name in (name for name in config.experiments if name not in faults):
            try:
                worked[name] = self._worked(name, editions[name], topics)
            except Exception as error:
                fault = failed[name] = SetAside.after(error, Cause.INFERENCE)
                if fault != self._failed.get(name):
                    log.exception("Experiment %s is set aside: %s", name, fault)
        self._last, self._failed, faults = worked, failed, faults | failed
        reports = findings.added_to(
            _set_aside(name, settings, faults[name])
            if name in faults
            else with_ids(worked[name].report, findings.heavy_users.ids)
            for name, settings in config.experiments.items()
        )
        self._log_new_notices(reports)
        return reports

    def _log_new_notices(self, reports: Sequence[ExperimentReport]) -> None:
        """Logs each notice the first time that it is seen, in one line for all that share it."""
        self._logged = {each.name: self._logged.get(each.name, set()) for each in reports}
        new: dict[Notice, list[str]] = {}
        for report in reports:
            for notice in report.notices:
                logged = self._logged[report.name]
                # Setting aside is logged where it happens, with the traceback.
                if notice.identity not in logged and notice.code is not Code.SET_ASIDE:
                    logged.add(notice.identity)
                    new.setdefault(notice, []).append(report.name)
        for notice, names in new.items():
            scope = {"variant": notice.variant, "metric": notice.metric}
            about = ", ".join(names + [f"{kind} {name}" for kind, name in scope.items() if name])
            line = f"{about}: {notice.text}; {notice.remedy} ({notice.code})"
            level = logging.INFO if notice.severity is Severity.INFO else logging.WARNING
            log.log(level, "Experiment%s %s", "s" if names[1:] else "", printable(line))

    def _worked(
        self, name: str, editions: Sequence[LiveEdition], topics: Mapping[str, Topic]
    ) -> _Worked:
        last, now = self._last.get(name), time.monotonic()
        read_before = {live.id: c.read_until for live, _, c in (last.sums if last else ())}
        sums = [self._edition_sums(live, topics, read_before.get(live.id)) for live in editions]
        sketch = self._catalog.sketch(editions[0].edition)
        is_same = last and sketch.revision == last.sketch_revision and _are_same(sums, last.sums)
        if last and is_same and now < last.at + _REUSE_SECONDS and not last.counts.has_reused:
            return last
        # Once the input rests the counts are fresh, so that all replicas show the same.
        counts = RecentCounts(sketch, now)
        if last and not is_same and last.counts.sketch is sketch and _are_recent(last, now):
            counts = last.counts
        first, *later = ((live.definition, tally, coverage) for live, tally, coverage in sums)
        edit_since = max(live.edition.edit_since or 0 for live in editions)
        coverage = combined([coverage for _, _, coverage in sums])
        loss = self._loss(editions, topics)
        is_older = loss is not None and editions[0].edition.id < loss.id
        if loss:
            coverage = replace(coverage, history_truncated=True)
        if is_older:  # it measured the logs' reach before the prune
            coverage = replace(coverage, whole_since=None)
        pruned_at = loss.pruned_at if loss else None
        provenance = Provenance(coverage, edit_since / 1e6 or None, pruned_at, is_older)
        report = report_experiment(*first, later, provenance, sketch=counts)
        was_recounting = last and last.report.coverage.partitions_recounting
        if was_recounting and not (coverage.partitions_recounting or coverage.partitions_missing):
            log.info("Experiment %s has been counted again", name)
        return _Worked(sums, report, now, sketch.revision, counts)

    def _loss(self, editions: Sequence[LiveEdition], topics: Mapping[str, Topic]) -> Loss | None:
        """The last prune, if these editions lack some of what was pruned."""
        if not (losses := self._catalog.losses[editions[0].name].values()):
            return None
        served = [self._totals[live.id].progress for live in editions if live.id in self._totals]
        readable = {source for topic in topics.values() for source in topic.sources}.union(*served)
        is_cut = any(at.truncated for progress in served for at in progress.values())
        start = editions[0].definition.settings.start

        def is_felt(loss: Loss) -> bool:
            if start and start.timestamp() > loss.pruned_at:
                return False
            is_gone = any(source not in readable for source, _ in loss.firsts)
            return is_cut or (loss.was_in_use and (is_gone or bool(loss.compacted_topics)))

        return max(filter(is_felt, losses), key=lambda loss: loss.pruned_at, default=None)

    def _edition_sums(
        self, live: LiveEdition, topics: Mapping[str, Topic], read_before: float | None
    ) -> tuple[LiveEdition, Tally, Coverage]:
        edition, definition = live.edition, live.definition
        tally, progress = self._totals.get(live.id) or Subtotal(empty_tally(definition), {})
        names, end = definition.config.require_kafka().topics, definition.settings.end
        coverage = coverage_of(
            progress, names, topics, self._ends, is_recount=edition.recount_from is not None
        )
        read_until = None
        if (
            end
            and end.timestamp() <= time.time()
            and not coverage.partitions_missing
            and coverage.lag is not None
        ):
            read_until = max(self._ends.read_until(progress) or 0, read_before or 0) or None
        return (
            live,
            tally,
            replace(
                coverage,
                history_truncated=coverage.history_truncated or _lacks_history(live, tally),
                compacted_topics=len(edition.compacted_topics),
                whole_since=max(edition.whole_since or 0, edition.covariates_since) / 1e6 or None,
                read_until=read_until,
            ),
        )


def _set_aside(name: str, settings: Experiment, fault: SetAside) -> ExperimentReport:
    return set_aside_report(
        fault,
        name=name,
        control=settings.control,
        treatments=settings.treatments,
        confidence=settings.confidence,
        start=settings.start.timestamp() if settings.start else None,
        end=settings.end.timestamp() if settings.end else None,
    )


def _are_recent(last: _Worked, now: float) -> bool:
    """Whether a report's counts of users are young, and were of all partitions."""
    coverage = last.report.coverage
    was_whole = not (coverage.partitions_missing or coverage.partitions_behind)
    return was_whole and now < last.counts.since + _USER_COUNTS_SECONDS


def _are_same(
    sums: list[tuple[LiveEdition, Tally, Coverage]],
    others: list[tuple[LiveEdition, Tally, Coverage]],
) -> bool:
    return len(sums) == len(others) and all(
        one[0] is other[0] and one[1] is other[1] and one[2] == other[2]
        for one, other in zip(sums, others, strict=True)
    )


def _lacks_history(live: LiveEdition, tally: Tally) -> bool:
    """Whether the experiment had begun before the logs did, as far as can be told."""
    whole_since, start = live.edition.whole_since, live.definition.settings.start
    if live.edition.lacks_history or whole_since is None:
        return live.edition.lacks_history
    if start:
        return whole_since > microseconds(start)
    # With no start, only a long quiet before its first event shows that it began later.
    usual_gap = (tally.newest_time - tally.oldest_time) / max(1, tally.events)
    quiet = max(_QUIET_MICROSECONDS, _QUIET_GAPS * usual_gap)
    return bool(tally.events) and tally.oldest_time < whole_since + quiet
