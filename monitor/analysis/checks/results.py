"""Checks on an experiment's report: what a reader must know beside the figures."""

from collections.abc import Hashable, Iterator
from dataclasses import replace

from monitor.report import Code, Comparison, ExperimentReport, Notice, Reason, Severity
from monitor.report.wording import duration, moment, readable_time, split

_NOTABLE_SHARE = 0.01  # of a phase's users
_MANY_USERS = 1000
_OVERDUE_SECONDS = 3 * 86_400
_SHORTFALL = 0.25  # of the planned length
_START_LATER = "set start to a time that every log still reaches"
_ALIGN_START = "to cover the same period as the rest, set start to that time"


def unready_metrics(report: ExperimentReport) -> Iterator[Notice]:
    """The reasons that a kind of metric gives itself, such as too little data."""
    for each in report.comparisons:
        if each.reasons:
            told = {n.code for n in report.notices if n.covers(each.metric, each.variant)}
            for reason in (reason for reason in each.reasons if reason not in told):
                notice = reason.notice(each.variant, each.metric)
                is_lasting = _is_lasting(reason, each, report)
                yield replace(notice, severity=Severity.ERROR) if is_lasting else notice


def _is_lasting(reason: Reason, comparison: Comparison, report: ExperimentReport) -> bool:
    """Whether so many users have left a metric without a verdict that more will not give one."""
    if min(comparison.users, comparison.control_users) < _MANY_USERS:
        return False
    if reason in (Reason.TIED_VALUES, Reason.NO_VARIANCE):
        return True
    # Outcomes may come in a daily batch, or only after days. And to have no bad event is normal.
    first, newest = report.event_span or (0, 0)
    is_overdue = newest - first - report.windows.get(comparison.metric, 0) > _OVERDUE_SECONDS
    is_expected = comparison.better == "higher" or report.role(comparison.metric) == "goal"
    is_zero = reason is Reason.ZERO_DENOMINATOR or (reason is Reason.ZERO_NUMERATOR and is_expected)
    return is_zero and is_overdue


def changed_split(report: ExperimentReport) -> Iterator[Notice]:
    if phase := report.suggested_phase:
        yield _warning(
            Code.SPLIT_CHANGED,
            f"the split seems to have changed to {split(phase.shares)} around "
            f"{readable_time(phase.start)} (between {readable_time(phase.earliest)} and "
            f"{readable_time(phase.latest)})",
            "if that was meant, add a phase with the exact time",
        )


def users_in_two_variants(report: ExperimentReport) -> Iterator[Notice]:
    if report.mixed_users:
        about = "" if report.users_are_exact else "about "
        share = f" ({report.mixed_user_share:.2%})" if report.mixed_user_share else ""
        yield _warning(
            Code.USERS_IN_TWO_VARIANTS,
            f"users seen in two variants: {about}{report.mixed_users:,}{share}",
            "check that events.fields.user is the id by which variants are assigned, and that an "
            "assignment never changes",
        )


def unreadable_topics(report: ExperimentReport) -> Iterator[Notice]:
    """The causes of a missing partition, or of one that is behind, that waiting does not mend."""
    for topic in report.coverage.missing_topics:
        yield Notice(
            Code.TOPIC_MISSING,
            Severity.ERROR,
            f"topic {topic} does not exist, so its events are lacking and no verdict is given",
            "correct kafka.topics, or create the topic",
            holds=Reason.PARTITION_MISSING.notice().holds,
            subject=topic,
        )
    if held := report.coverage.open_transactions:
        others = f" and {len(held) - 1:,} more" if held[1:] else ""
        yield _warning(
            Code.OPEN_TRANSACTION,
            f"a producer's open transaction holds back the records of {held[0]}{others}",
            "have it commit or abort, or find one that hangs with kafka-transactions.sh "
            "find-hanging",
        )


def lost_records(report: ExperimentReport) -> Iterator[Notice]:
    coverage = report.coverage
    if coverage.missed_records:
        yield _warning(
            Code.RECORDS_MISSED,
            f"records that left the log before they were read: {coverage.missed_records:,}",
            "lengthen the topics' retention, or keep the service running; to leave the gap out, "
            "set start after it",
        )
    if coverage.history_truncated:
        text = "the log no longer reached back to the experiment's start"
        if report.start is None:
            text = "the log no longer reached back to its first records, so events may be missing"
        if coverage.whole_since is not None:
            text += f"; the results are whole from {readable_time(coverage.whole_since)}"
        remedy = f"{_START_LATER}, or run abmonitor analyze on an archive of the events"
        yield _warning(Code.HISTORY_TRUNCATED, text, remedy)
    if coverage.recreated_topics:
        yield _warning(
            Code.TOPIC_RECREATED,
            "a topic was deleted and created again, so records may be missing",
            "what had been counted is kept, and the new topic is counted from its beginning; if "
            "records were lost or sent again, set start after that",
            coverage.recreated_topics,
        )
    if coverage.compacted_topics:
        yield _warning(
            Code.TOPIC_COMPACTED,
            "the past was read from a compacted topic, so overwritten records may be missing",
            "read a topic with cleanup.policy=delete, or set start to when counting began",
        )


def edits(report: ExperimentReport) -> Iterator[Notice]:
    if count := report.coverage.partitions_recounting:
        yield _warning(
            Code.RECOUNTING,
            f"partitions that are being counted again after an edit of the config: {count:,}",
            "wait for the recount, or undo the edit to get the earlier results back",
        )
    if report.edit_since is not None:
        yield _warning(
            Code.EDIT_APPLIES_LATE,
            f"an edit of the config applies only from {readable_time(report.edit_since)}; earlier "
            "events had left the log, and stand as they were counted",
            "for results under the new config alone, set start to that time",
        )
    for metric, since in report.metric_since.items():
        text = f"the metric {metric} covers only events from {readable_time(since)} on"
        yield Notice(Code.METRIC_STARTS_LATE, Severity.WARNING, text, _ALIGN_START, metric=metric)


def dropped_events(report: ExperimentReport) -> Iterator[Notice]:
    for measure, count in report.values_missing.items():
        yield _warning(
            Code.VALUES_LEFT_OUT,
            f"events that the measure {measure} left out for an absent or bad value: {count:,}",
            "if absent means 0, give the measure default: 0; abmonitor check shows such events",
            measure,
        )
    if (attribution := report.attribution) and attribution.overflowed:
        yield _warning(
            Code.OUTCOMES_OVERFLOWED,
            "outcomes dropped because too many were waiting for an exposure: "
            f"{attribution.overflowed:,}",
            "raise max_waiting",
        )
    if report.ids_forgotten:
        yield _warning(
            Code.IDS_FORGOTTEN,
            "event ids forgotten early, so that their repeats would count again: "
            f"{report.ids_forgotten:,}",
            "raise max_ids",
        )


def segments(report: ExperimentReport) -> Iterator[Notice]:
    """What is wrong in a segment, unless the whole experiment's results show the same."""
    worse = {(each.metric, each.variant) for each in report.comparisons if each.verdict < 0}
    late: dict[str, float] = {}
    for segment in report.segments:
        place = f"where {segment.segment} is {segment.value}"
        if segment.sample_ratio_mismatch and not report.sample_ratio_mismatch:
            users = ", ".join(f"{variant} {count:,}" for variant, count in segment.users.items())
            yield _warning(
                Code.SEGMENT_SAMPLE_RATIO_MISMATCH,
                f"sample-ratio mismatch {place}; its users are {users}",
                "find where one arm loses users there, and check that the variant cannot change "
                "the segment's field",
                place,
            )
        for each in segment.comparisons:
            if each.verdict < 0 and (each.metric, each.variant) not in worse:
                yield Notice(
                    Code.SEGMENT_WORSE,
                    Severity.WARNING,
                    f"{place}, {each.variant} is worse than {report.control} in {each.metric}",
                    "look for a fault that only these users meet before you ship to them",
                    variant=each.variant,
                    metric=each.metric,
                    subject=place,
                )
            if each.since and each.since != report.metric_since.get(each.metric):
                late[segment.segment] = each.since
    for name, since in late.items():
        text = f"the segment {name} covers only events from {readable_time(since)} on"
        yield _warning(Code.SEGMENT_STARTS_LATE, text, _ALIGN_START, name)


def closed_variants(report: ExperimentReport) -> Iterator[Notice]:
    """Users in a variant that the config gives no share in that phase."""
    for index, phase in enumerate(report.phases):
        notable = _NOTABLE_SHARE * sum(phase.users.values())
        for variant, users in sorted(phase.users.items()):
            if users > notable and not phase.shares[variant]:
                since = f" from {moment(phase.start)}" if index and phase.start else ""
                yield Notice(
                    Code.CLOSED_VARIANT_IN_USE,
                    Severity.WARNING,
                    f"{variant} has a share of 0{since}, yet {users:,} users were seen in it; "
                    "their events there are in no comparison",
                    "stop serving the variant, or give it its true share in that phase",
                    variant=variant,
                    subject=index,
                )


def early_stop(report: ExperimentReport) -> Iterator[Notice]:
    """An experiment that has ended, and whose last events came long before its end."""
    if report.end and report.ended and report.event_span:
        first, newest = report.event_span
        if (gap := report.end - newest) > _SHORTFALL * (report.end - first):
            text = f"the events stop {duration(gap)} before the end"
            yield _warning(Code.EVENTS_STOP_EARLY, text, "check that none are missing")


def pruned_state(report: ExperimentReport) -> Iterator[Notice]:
    if report.pruned_at is not None:
        yield _warning(
            Code.STATE_PRUNED,
            f"stored state was pruned at {moment(report.pruned_at)}, and the log no longer held "
            "all that it had counted, so earlier events are missing, perhaps of some partitions or "
            "topics only",
            f"for whole results, {_START_LATER}",
            report.pruned_at,
        )


def per_user_notes(report: ExperimentReport) -> Iterator[Notice]:
    """How a `per_user` experiment's figures came about. None is a cause for doubt."""
    attribution = report.attribution
    if attribution and (unclaimed := attribution.waiting + attribution.expired):
        yield _note(
            Code.OUTCOMES_UNCLAIMED,
            f"outcomes that no exposure has claimed: {unclaimed:,}",
            "expected of users outside the experiment; if they are participants', check that "
            "outcomes and exposures carry the same user id, or raise lateness",
        )
    if report.duplicates:
        yield _note(
            Code.DUPLICATES_DROPPED,
            f"repeated events that were dropped: {report.duplicates:,}",
            "expected of retries; if they are many, check that events.fields.id is unique to an "
            "event",
        )
    for measure, shares in report.open_windows.items():
        if any(shares.values()):
            arms = ", ".join(f"{variant} {share:.1%}" for variant, share in shares.items())
            yield _note(
                Code.WINDOWS_OPEN,
                f"users whose window for {measure} is still open, and who count so far: {arms}",
                "a gain counts only over closed windows, so let the test run for more than one",
                measure,
            )
    if cuped := report.cuped:
        share = cuped.users_with_history_share
        amount = {0: "none", cuped.period_seconds: "all"}.get(cuped.available_seconds)
        yield _note(
            Code.CUPED_COVERAGE,
            f"CUPED has {amount or duration(cuped.available_seconds)} of the "
            f"{duration(cuped.period_seconds)} before the start"
            + ("" if share is None else f", in which {share:.1%} of users had events"),
            "if few users had events then, lengthen cuped, and keep that period in the input",
        )


def _warning(code: Code, text: str, remedy: str, subject: Hashable = None) -> Notice:
    return Notice(code, Severity.WARNING, text, remedy, subject=subject)


def _note(code: Code, text: str, remedy: str, subject: Hashable = None) -> Notice:
    return Notice(code, Severity.INFO, text, remedy, subject=subject)
