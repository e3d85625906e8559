"""Reports with round numbers, built without any statistics."""

from dataclasses import replace

from monitor.analysis.checks import Counted, validity, with_notices
from monitor.report import (
    Action,
    Attribution,
    Cause,
    Code,
    Comparison,
    Coverage,
    CupedCoverage,
    Decision,
    DecisionReason,
    ExperimentReport,
    Forecast,
    Guardrail,
    GuardrailStatus,
    Health,
    HistoryPoint,
    Interval,
    Never,
    Notice,
    PhaseReport,
    Plan,
    Rationale,
    Reason,
    RecordCounts,
    Report,
    SegmentComparison,
    SegmentReport,
    SetAside,
    Severity,
    SuggestedPhase,
    set_aside_report,
)

THEN = 1_772_355_600.0
HOSTILE = "<img src=x onerror=alert(1)>\"'&amp; \\ {a=b},#?/%2F é"
_MARGINS = {"bootstrap_clt": 0.0625, "percentile": 0.03125, "sequential": 0.125}


def comparison(lift=0.25, **changes):
    """Against a control whose value is 0.5. A lift of None leaves every number undefined."""

    def interval(scale, factor, method, margin):
        if lift is None:
            return Interval(scale, method, None, None, None, 0)
        lower, upper = lift - margin, lift + margin
        side = 0 if changes.get("reasons") else (lower > 0) - (upper < 0)
        return Interval(scale, method, lift * factor, lower * factor, upper * factor, side)

    intervals = tuple(
        interval(*scale, *method)
        for scale in (("absolute", 0.5), ("relative", 1))
        for method in _MARGINS.items()
    )
    is_defined = lift is not None
    made = Comparison(
        metric="ctr",
        variant="B",
        better="higher",
        reasons=() if is_defined else (Reason.EMPTY_ARM,),
        p_value=0.001 if is_defined else None,
        detectable_lift=0.125 if is_defined else None,
        intervals=intervals,
        control_value=0.5,
        value=0.5 + 0.5 * lift if is_defined else None,
    )
    return replace(made, **changes)


def checked(made):
    """With the notices that its figures call for."""
    whole = PhaseReport(None, made.shares, made.users, made.sample_ratio_mismatch, 0.5)
    mismatches = validity.sample_ratio(Counted(None, None, None, None, made.phases or [whole]))
    return with_notices(replace(made, notices=tuple(mismatches)))


def experiment(name="ranker", *comparisons, control="A", **changes):
    comparisons = comparisons or (comparison(),)
    variants = [control, *dict.fromkeys(each.variant for each in comparisons)]
    values = {each.metric: {control: 0.5} for each in comparisons}
    for each in comparisons:
        difference = each.interval("absolute").estimate
        values[each.metric][each.variant] = None if difference is None else 0.5 + difference
    made = ExperimentReport(
        name=name,
        control=control,
        shares=dict.fromkeys(variants, 1 / len(variants)),
        confidence=0.95,
        start=None,
        end=None,
        users=dict.fromkeys(variants, 120),
        users_are_exact=True,
        mixed_users=0,
        mixed_user_share=0.0,
        sample_ratio_mismatch=False,
        sample_ratio_p_value=1.0,
        measures={"clicks": dict.fromkeys(variants, 20.0)},
        metric_values=values,
        comparisons=comparisons,
        events=998,
        newest_event_time=THEN,
        coverage=Coverage(lag=3),
        attribution=None,
    )

    def history(metric, variant):
        """The same figures for the last twenty seconds."""
        own = made.comparison(metric, variant)
        figures = *own.interval()[2:5], *own.interval(method="sequential")[3:5]
        return tuple(HistoryPoint(THEN - ago, *figures) for ago in (20, 10, 0))

    return checked(replace(made, **{"history": history} | changes))


def segment(value, lift, differs=0, mismatch=False, **changes):
    whole = comparison(lift, **changes)
    intervals = tuple(each for each in whole.intervals if each.method != "percentile")
    own = SegmentComparison("ctr", "B", whole.better, whole.reasons, intervals, differs)
    return SegmentReport("platform", value, {"A": 40, "B": 41}, True, mismatch, 0.5, (own,))


def decided(name="decided", **changes):
    """A ramp in which B ships and a guardrail rolls C back, with every option in use."""
    adjusted = {"variance_reduction": 0.125, "unadjusted": comparison(0.375).intervals}
    better = Rationale(DecisionReason.GOAL_BETTER, "ctr is better", "ctr")
    safe = Rationale(DecisionReason.GUARDRAILS_SAFE, "every guardrail is safe")
    breached = Rationale(DecisionReason.GUARDRAIL_BREACHED, "slow is breached", "slow")
    first, second = {"A": 0.9, "B": 0.1, "C": 0.0}, {"A": 0.5, "B": 0.25, "C": 0.25}
    made = experiment(
        name,
        comparison(**adjusted),
        comparison(0.0625, variant="C", forecast=Forecast(86400.0, 3 * 86400.0, 9 * 86400.0)),
        comparison(-0.0625, metric="slow", better="lower"),
        comparison(0.25, metric="slow", variant="C", better="lower"),
        shares=second,
        start=THEN - 20,
        end=4e9,
        goals=("ctr",),
        decisions=(
            Decision("B", Action.SHIP, (better, safe)),
            Decision("C", Action.ROLL_BACK, (breached,)),
        ),
        guardrails=(
            Guardrail("slow", "B", 0.1, GuardrailStatus.SAFE),
            Guardrail("slow", "C", 0.1, GuardrailStatus.BREACHED),
        ),
        phases=(
            PhaseReport(THEN - 20, first, {"A": 90, "B": 10, "C": 0}, False, 1.0),
            PhaseReport(THEN - 15, second, {"A": 60, "B": 30, "C": 30}, False, 0.5),
        ),
        current_phase=2,
        segments=(segment("ios", 0.5), segment("android", -0.25, -1), segment("other", None)),
        values_missing={"clicks": 2},
        duplicates=14,
        open_windows={"clicks": {"A": 0.25, "B": 0.25, "C": 0.25}},
        cuped=CupedCoverage(14 * 86400, 7 * 86400, 0.75),
    )
    return checked(replace(made, **changes))


def held(name="held"):
    """A planned test with windows. B's gain needs attention, and C's lift is ruled out."""
    closed = comparison(0.1875, users=30, plan=Plan(0.5, 0.75, False))
    windowed = {"users": 40, "closed": closed, "follows_closed": True}
    words = "the gain of B fades", "waive it"
    fading = Notice(Code.EFFECT_FADING, Severity.ERROR, *words, (Action.SHIP,), "B", "ctr")
    no_gain = Rationale(DecisionReason.NO_GOAL_BETTER, "no clear gain")
    slow = replace(segment("ios", -0.25).comparisons[0], metric="slow", better="lower")
    made = experiment(
        name,
        comparison(**windowed, forecast=Forecast(middle=0)),
        comparison(-0.09375, variant="C", forecast=Forecast(never=Never.RULED_OUT)),
        *(comparison(0, metric="slow", variant=variant, better="lower") for variant in "BC"),
    )
    return replace(
        made,
        goals=("ctr",),
        waived=("denominator_moved",),
        decisions=(
            Decision("B", Action.WAIT, (Rationale(DecisionReason.HELD, fading.text),), None, True),
            Decision("C", Action.WAIT, (no_gain,)),
        ),
        guardrails=tuple(Guardrail("slow", v, 2, GuardrailStatus.SAFE, "absolute") for v in "BC"),
        segments=(replace(segment("ios", 0), comparisons=(slow,)),),
        notices=(fading,),
    )


def troubled(name="troubled"):
    """Everything that can be wrong with one experiment."""
    return experiment(
        name,
        comparison(reasons=(Reason.PARTITION_BEHIND, Reason.SAMPLE_RATIO_MISMATCH)),
        users={"A": 900, "B": 100},
        sample_ratio_mismatch=True,
        sample_ratio_p_value=0.0005,
        suggested_phase=SuggestedPhase(THEN - 60, THEN - 90, THEN - 30, {"A": 0.9, "B": 0.1}),
        mixed_users=7,
        mixed_user_share=0.007,
        coverage=Coverage(1, 2, 30, missed_records=40, history_truncated=True, recreated_topics=5),
        attribution=Attribution(waiting=11, expired=12, overflowed=13),
    )


def edited(name="edited"):
    """After edits for which the log was too short."""
    coverage = Coverage(
        history_truncated=True,
        compacted_topics=1,
        partitions_recounting=2,
        whole_since=THEN - 7200,
        read_until=THEN - 3,
    )
    return experiment(
        name, coverage=coverage, metric_since={"ctr": THEN - 3600}, edit_since=THEN - 1800
    )


def set_aside(name="aside"):
    fault = SetAside(Cause.UNREADABLE_STATE, "the record is corrupt", "prune it")
    return set_aside_report(
        fault, name=name, control="A", treatments="B", confidence=0.95, start=None, end=None
    )


def report(*experiments, at=THEN, rejected=0, **health):
    return Report(
        RecordCounts(1000, {"missing_user": rejected, "too_deep": 0}, {"tombstone": 1}),
        experiments or (experiment(),),
        Health(**{"caught_up": True, "refreshed_at": at, "refresh_duration": 0.25} | health),
    )
