"""What a reader must know beside the figures, in the words that the table and the page share."""

from collections.abc import Iterator

from monitor.export.wording import moment, split
from monitor.report import ExperimentReport, Health
from monitor.report.wording import duration


def warnings_of(experiment: ExperimentReport) -> Iterator[str]:
    """Each is a reason to doubt the figures."""
    if fault := experiment.set_aside:
        yield f"set aside, with no results: {fault}"
    yield from _about_users(experiment)
    yield from _about_the_log(experiment)
    yield from _about_edits(experiment)
    yield from _about_values(experiment)
    yield from _about_segments(experiment)
    yield from experiment.warnings


def replica_warnings(health: Health | None) -> Iterator[str]:
    if health and health.reload_problem:
        problem = health.reload_problem.removesuffix(".")
        yield f"the config file is refused, so the earlier config keeps running: {problem}"
    if health and health.stray_records:
        yield health.stray_records


def notes_of(experiment: ExperimentReport) -> Iterator[str]:
    """Each says how the figures came about, and is no cause for doubt."""
    attribution = experiment.attribution
    if attribution and (unclaimed := attribution.waiting + attribution.expired):
        yield f"outcomes that no exposure has claimed: {unclaimed:,}"
    if experiment.duplicates:
        yield f"repeated events that were dropped: {experiment.duplicates:,}"
    for measure, shares in experiment.open_windows.items():
        if any(shares.values()):
            arms = ", ".join(f"{variant} {share:.1%}" for variant, share in shares.items())
            yield f"users whose window for {measure} is still open, and who count so far: {arms}"
    if cuped := experiment.cuped:
        share = cuped.users_with_history_share
        part = {0: "none", cuped.period_seconds: "all"}.get(cuped.available_seconds)
        yield (
            f"CUPED has {part or duration(cuped.available_seconds)} of the "
            f"{duration(cuped.period_seconds)} before the start"
            + ("" if share is None else f", in which {share:.1%} of users had events")
        )


def _about_the_split(experiment: ExperimentReport) -> Iterator[str]:
    phases = experiment.phases if experiment.phases[1:] else ()
    plans = {f" in phase {n}": p.shares for n, p in enumerate(phases, 1) if p.sample_ratio_mismatch}
    for place, shares in (plans or {"": experiment.shares}).items():
        plan = ", ".join(f"{variant} {share:.1%}" for variant, share in shares.items())
        yield f"sample-ratio mismatch{place}; the planned split is {plan}"
    if suggested := experiment.suggested_phase:
        yield (
            f"the split seems to have changed to {split(suggested.shares)} around "
            f"{moment(suggested.start)} (between {moment(suggested.earliest)} and "
            f"{moment(suggested.latest)}); if that was meant, add a phase with the exact time"
        )


def _about_users(experiment: ExperimentReport) -> Iterator[str]:
    if experiment.sample_ratio_mismatch:
        yield from _about_the_split(experiment)
    if experiment.mixed_users:
        about = "" if experiment.users_are_exact else "about "
        share = f" ({experiment.mixed_user_share:.2%})" if experiment.mixed_user_share else ""
        yield f"users seen in two variants: {about}{experiment.mixed_users:,}{share}"


def _about_the_log(experiment: ExperimentReport) -> Iterator[str]:
    coverage = experiment.coverage
    for topic in coverage.missing_topics:
        yield (
            f"topic {topic} does not exist, so its events are lacking and no verdict is given; "
            "correct kafka.topics, or create the topic"
        )
    if held := coverage.open_transactions:
        others = f" and {len(held) - 1:,} more" if held[1:] else ""
        yield (
            f"a producer's open transaction holds back the records of {held[0]}{others}; have it "
            "commit or abort, or find one that hangs with kafka-transactions.sh find-hanging"
        )
    if coverage.missed_records:
        yield f"records that left the log before they were read: {coverage.missed_records:,}"
    if coverage.history_truncated:
        text = "the log no longer reached back to the experiment's start"
        if experiment.start is None:
            text = "the log no longer reached back to its first records, so events may be missing"
        since = coverage.whole_since
        yield text if since is None else f"{text}; the results are whole from {moment(since)}"
    if coverage.recreated_topics:
        yield "a topic was deleted and created again, so records may be missing"
    if coverage.compacted_topics:
        yield "the past was read from a compacted topic, so overwritten records may be missing"


def _about_edits(experiment: ExperimentReport) -> Iterator[str]:
    if count := experiment.coverage.partitions_recounting:
        yield f"partitions that are being counted again after an edit of the config: {count:,}"
    if experiment.edit_since is not None:
        yield (
            f"an edit of the config applies only from {moment(experiment.edit_since)}; earlier "
            "events had left the log, and stand as they were counted"
        )
    for metric, since in experiment.metric_since.items():
        yield f"the metric {metric} covers only events from {moment(since)} on"


def _about_values(experiment: ExperimentReport) -> Iterator[str]:
    for measure, count in experiment.values_missing.items():
        yield f"events that the measure {measure} left out for an absent or bad value: {count:,}"
    if (attribution := experiment.attribution) and attribution.overflowed:
        yield (
            "outcomes dropped because too many were waiting for an exposure: "
            f"{attribution.overflowed:,}; raise max_waiting"
        )
    if experiment.ids_forgotten:
        yield (
            "event ids forgotten early, so that their repeats would count again: "
            f"{experiment.ids_forgotten:,}; raise max_ids"
        )
    for each in experiment.comparisons:
        if each.differed_before:
            yield (
                f"{each.variant} and {experiment.control} already differed in {each.metric} before "
                "the start; check the assignment, and that the test did not begin earlier"
            )


def _about_segments(experiment: ExperimentReport) -> Iterator[str]:
    """Only what the experiment's own results do not say already."""
    worse = {(each.metric, each.variant) for each in experiment.comparisons if each.verdict < 0}
    late: dict[str, float] = {}
    for segment in experiment.segments:
        place = f"where {segment.segment} is {segment.value}"
        if segment.sample_ratio_mismatch and not experiment.sample_ratio_mismatch:
            users = ", ".join(f"{variant} {count:,}" for variant, count in segment.users.items())
            yield f"sample-ratio mismatch {place}; its users are {users}"
        for each in segment.comparisons:
            if each.verdict < 0 and (each.metric, each.variant) not in worse:
                yield f"{place}, {each.variant} is worse than {experiment.control} in {each.metric}"
            if each.since and each.since != experiment.metric_since.get(each.metric):
                late[segment.segment] = each.since
    for name, since in late.items():
        yield f"the segment {name} covers only events from {moment(since)} on"
