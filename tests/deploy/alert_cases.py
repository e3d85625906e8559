"""For each alert, what must fire it and what must not, as changes to a healthy installation."""

from typing import NamedTuple

from tests.deploy.fleet import ABSOLUTE, ALGORITHM_4, COMPARISON, HEALTHY, RELATIVE, SEQUENTIAL

VERDICT = f"verdict {COMPARISON}"
SIGNIFICANT = f"significant {ABSOLUTE}, {ALGORITHM_4}"
REFRESHED = "last_refresh_timestamp_seconds"
OVERFLOWED = 'unattributed_events state="overflowed"'
FAILURES = 'snapshots_total outcome="failure"'
SET_ASIDE = 'experiment_set_aside cause="unreadable_state"'
NO_RESULTS = dict.fromkeys(HEALTHY.keys() - {"up", "build_info"})


class Firing(NamedTuple):
    """It must fire from before the rolling update to after it. The texts are those of minute 35."""

    alert: str
    changes: dict
    summary: str
    description: str
    labels: tuple = ("experiment",)


def freshest(value, other=999):
    """The other replica's figure must not reach a reader."""
    return lambda _, pod: value if pod in "bc" else other


def during(minutes, value, otherwise=0):
    return lambda minute, _: value if minute in minutes else otherwise


def since(start, value, before=0):
    return lambda minute, _: value if minute >= start else before


USERS = {'users variant="A"': freshest(12000), 'users variant="B"': freshest(1234567)}
FIGURES = USERS | {
    f"effect {ABSOLUTE}": freshest(0.004),
    f"effect_lower {ABSOLUTE}, {SEQUENTIAL}": freshest(0.001),
    f"effect_upper {ABSOLUTE}, {SEQUENTIAL}": freshest(0.007),
    f"effect_lower {ABSOLUTE}, {ALGORITHM_4}": freshest(0.002),
    f"effect_upper {ABSOLUTE}, {ALGORITHM_4}": freshest(0.006),
    f"effect {RELATIVE}": freshest(0.1),
    f"effect_lower {RELATIVE}, {SEQUENTIAL}": freshest(0.025),
    f"effect_upper {RELATIVE}, {SEQUENTIAL}": freshest(0.175),
    f"effect_lower {RELATIVE}, {ALGORITHM_4}": freshest(0.05),
}
_UNBOUNDED = {f"effect_{side} {RELATIVE}, {SEQUENTIAL}": None for side in ("lower", "upper")}
_DIFFERENCE = (
    "Difference 0.004 (0.001 to 0.007). Users A 12000, B 1234567. "
    "The interval is sequential: it holds however often you look."
)
ON_A_GUARDRAIL = {
    'metric_info metric="ctr", role="goal", better="higher"': None,
    'metric_info metric="ctr", role="guardrail", better="higher"': 1,
    'guardrail_margin metric="ctr"': 0.02,
}
ANDROID = 'segment="os", value="android"'
HARMED_SEGMENT = {
    f"segment_verdict {COMPARISON}, {ANDROID}": -1,
    f"segment_effect {COMPARISON}, {ANDROID}": freshest(-0.015),
    f"segment_effect_lower {COMPARISON}, {ANDROID}": freshest(-0.02),
    f"segment_effect_upper {COMPARISON}, {ANDROID}": freshest(-0.01),
}
_HARMED = "{experiment}: B is worse on ctr where os is android"


def decided(decision, value=1, variant="B"):
    return {
        f'decision variant="{variant}", decision="wait"': 0,
        f'decision variant="{variant}", decision="{decision}"': value,
    }


def held(code, severity="error", variant="B"):
    """A notice holds back the variant's `ship`."""
    cause = f'code="{code}", severity="{severity}"'
    series = {f'decision_held variant="{variant}", decision="ship", {cause}': 1}
    if severity == "error":
        series |= {"needs_attention": 1, f'decision_needs_attention variant="{variant}"': 1}
    return series


def shown_by(method, windows="none"):
    return {f'verdict_info {COMPARISON}, method="{method}", windows="{windows}"': 1}


HELD = {f"verdict_held {COMPARISON}": 1}
SECONDARY = {
    'metric_info metric="ctr", role="goal", better="higher"': None,
    'metric_info metric="ctr", role="secondary", better="higher"': 1,
}
IN_UNITS = ON_A_GUARDRAIL | {
    'guardrail_margin metric="ctr"': None,
    'guardrail_absolute_margin metric="ctr"': 0.001,
}
CLOSED = {
    f"closed_ready {COMPARISON}": 1,
    f"closed_effect {RELATIVE}": freshest(0.03),
    f"closed_effect {ABSOLUTE}": freshest(0.002),
    f'closed_effect_lower {ABSOLUTE}, method="planned"': freshest(0.0005),
    f'closed_effect_upper {ABSOLUTE}, method="planned"': freshest(0.0035),
}
_ATTENTION = "Waiting will not bring a decision. {} The page gives the remedy."
_COMPARED = ("experiment", "metric", "variant")
_BETTER = "{experiment}: B is better than the control on ctr"
_DOWN = (
    "No replica has served results for 5 minutes, so no experiment is watched. "
    "Replicas that answer but have not read the state topic: {}."
)

FIRING = {
    "ready to ship": Firing(
        "ReadyToShip",
        FIGURES | decided("ship") | {'effect metric="slow", variant="B", scale="relative"': -0.01},
        "{experiment}: B is ready to ship",
        "A goal is better, none is worse, and every guardrail is safe. ctr: 10%. slow: -1%.",
        ("experiment", "variant"),
    ),
    "a breach, which is no regression besides": Firing(
        "GuardrailBreached",
        FIGURES | ON_A_GUARDRAIL | {f"guardrail {COMPARISON}": -1, VERDICT: -1},
        "{experiment}: B breaches the guardrail on ctr",
        "Roll it back. Change 10% (2.5% to 17.5%). The margin is 2%.",
        _COMPARED,
    ),
    "ready to ship on a guardrail with a window, beside a secondary metric": Firing(
        "ReadyToShip",
        FIGURES
        | ON_A_GUARDRAIL
        | CLOSED
        | decided("ship")
        | {'effect metric="carts", variant="B", scale="relative"': 0.5}
        | {'metric_info metric="carts", role="secondary", better="higher"': 1},
        "{experiment}: B is ready to ship",
        "Every guardrail is safe. ctr: 3% over closed windows.",
        ("experiment", "variant"),
    ),
    "rare events breach an absolute margin": Firing(
        "GuardrailBreached",
        FIGURES
        | IN_UNITS
        | shown_by("rare_events", "open")
        | {f'effect_lower {ABSOLUTE}, method="rare_events"': 0.003}
        | {f"guardrail {COMPARISON}": -1, VERDICT: -1},
        "{experiment}: B breaches the guardrail on ctr",
        "Roll it back. Difference 0.004 (at least 0.003). That is so far: windows are still open. "
        "The margin is 0.001.",
        _COMPARED,
    ),
    "a winner of a planned test, over closed windows": Firing(
        "Winner",
        FIGURES | CLOSED | shown_by("planned", "closed") | {VERDICT: 1},
        _BETTER,
        "Lift 3%. Difference 0.002 (0.0005 to 0.0035). That is over closed windows. Users A 12000, "
        "B 1234567. The interval is the planned test's: it holds however often you look.",
        _COMPARED,
    ),
    "a plan is over": Firing(
        "PlanOver",
        decided("inconclusive") | {'decision_reason variant="B", reason="plan_over"': 1},
        "{experiment}: the planned test of B is over",
        "No goal is better, and the expected lift is unlikely to show. Keep the control.",
        ("experiment", "variant"),
    ),
    "a gain that needs attention, and is no winner": Firing(
        "NeedsAttention",
        held("guardrail_too_rare") | held("effect_fading", variant="C") | {VERDICT: 1},
        "{experiment} needs attention",
        _ATTENTION.format("B is held by guardrail_too_rare. C is held by effect_fading."),
    ),
    "a held loss, which is no regression, beside a cause with its own alert": Firing(
        "NeedsAttention",
        held("denominator_moved") | held("values_missing") | HELD | {VERDICT: -1, SIGNIFICANT: -1},
        "{experiment} needs attention",
        _ATTENTION.format("B is held by denominator_moved. B is held by values_missing."),
    ),
    "a segment beyond an absolute margin": Firing(
        "SegmentHarmed",
        HARMED_SEGMENT | IN_UNITS | {f"segment_difference {COMPARISON}, {ANDROID}": -0.002},
        _HARMED,
        "Change -1.5% (-2% to -1%). Segments do not change the decision.",
        (*_COMPARED, "segment", "value"),
    ),
    "Algorithm 4 excludes zero while windows are open": Firing(
        "IntervalExcludesZero",
        FIGURES | CLOSED | {SIGNIFICANT: 1},
        "{experiment}: the Algorithm 4 interval of B on ctr excludes zero",
        "Difference 0.004 (0.002 to 0.006). It includes open windows. This interval holds for one "
        "planned look only. Watched all the time, it often excludes zero when there is no effect.",
        _COMPARED,
    ),
    "the end": Firing(
        "ExperimentEnded",
        decided("inconclusive") | decided("roll_back", variant="C") | {"experiment_running": 0},
        "{experiment} has ended",
        "Decisions: B inconclusive, C roll back.",
    ),
    "a winner at the final look": Firing(
        "Winner",
        FIGURES
        | {VERDICT: 1, f'significant {ABSOLUTE}, method="final"': 1}
        | {f'effect_lower {ABSOLUTE}, method="final"': 0.003}
        | {f'effect_upper {ABSOLUTE}, method="final"': 0.005},
        _BETTER,
        "Lift 10%. Difference 0.004 (0.003 to 0.005). Users A 12000, B 1234567. "
        "The interval is that of the final look.",
        _COMPARED,
    ),
    "a harmed segment": Firing(
        "SegmentHarmed",
        HARMED_SEGMENT,
        _HARMED,
        "Change -1.5% (-2% to -1%). Segments do not change the decision.",
        (*_COMPARED, "segment", "value"),
    ),
    "a segment beyond a guardrail's margin": Firing(
        "SegmentHarmed",
        HARMED_SEGMENT | ON_A_GUARDRAIL | {'guardrail_margin metric="ctr"': 0.01},
        _HARMED,
        "Change -1.5% (-2% to -1%). Segments do not change the decision.",
        (*_COMPARED, "segment", "value"),
    ),
    "a segment that loses users": Firing(
        "SegmentSampleRatioMismatch",
        {f"segment_sample_ratio_mismatch {ANDROID}": 1}
        | {f'segment_users variant="{v}", {ANDROID}': n for v, n in {"A": 900, "B": 500}.items()},
        "{experiment}: the split contradicts the plan where os is android",
        "Users there A 900, B 500.",
        ("experiment", "segment", "value"),
    ),
    "a forgotten phase": Firing(
        "SampleRatioMismatch",
        USERS
        | {f'phase_users phase="{n}", variant="{v}"': 10 * n for n in (1, 2) for v in "AB"}
        | {f'phase_planned_share phase="2", variant="{v}"': s for v, s in (("A", 0.9), ("B", 0.1))}
        | {f'phase_sample_ratio_mismatch phase="{n}"': n - 1 for n in (1, 2)}
        | {"sample_ratio_mismatch": 1, "sample_ratio_p_value": 0.00002}
        | {"suggested_phase_timestamp_seconds": 120},
        "{experiment}: the split of users contradicts the plan",
        "In phase 2. Users A 20, B 20. Planned A 90%, B 10%. p = 2e-05. If the split was changed, "
        "add a phase from about 1970-01-01 00:02:00 +0000 UTC. "
        "There is no verdict while this lasts.",
    ),
    "few mixed users, but too many for the smaller arm": Firing(
        "UsersInTwoVariants",
        {"mixed_user_ratio": 0.002, f'not_ready {COMPARISON}, reason="mixed_users"': 1}
        | held("mixed_users"),
        "{experiment}: users are seen in two variants",
        "0.2% of users have events in more than one variant.",
    ),
    "missing values": Firing(
        "ValuesMissing",
        {f'not_ready {COMPARISON}, reason="values_missing"': 1} | held("values_missing"),
        "{experiment}: events of ctr lack their value",
        "The metric has no verdict while this lasts, so harm to it would raise no alert.",
        ("experiment", "metric"),
    ),
    "a fault, which leaves no figures and raises nothing else": Firing(
        "ExperimentSetAside",
        dict.fromkeys(["events", "lag_records", "partitions_missing", "partitions_behind", VERDICT])
        | {SET_ASIDE: 1}
        | held("set_aside"),
        "{experiment} is set aside (unreadable_state)",
        "It has no results, so a regression would raise no alert now. The other experiments go "
        "on. The page and the log say what failed and what to do.",
        ("experiment", "cause"),
    ),
    "one replica refuses the config": Firing(
        "ConfigRefused",
        {"config_last_reload_successful": freshest(1, 0)},
        "abmonitor refuses its edited config",
        "The earlier config still runs, and the log says why. Mend the file before any replica "
        "restarts: one that is not valid stops a replica from starting.",
        (),
    ),
    "a long recount": Firing(
        "VerdictsHeldBack",
        {"partitions_behind": 3, "partitions_recounting": 3},
        "{experiment}: unread partitions hold every verdict back",
        "Partitions or topics missing: 0. Partitions far behind: 3. "
        "Being counted again after an edit: 3. A regression would raise no alert now.",
    ),
    "a winner": Firing(
        "Winner",
        FIGURES | {VERDICT: 1},
        _BETTER,
        f"Lift 10% (2.5% to 17.5%). {_DIFFERENCE}",
        _COMPARED,
    ),
    "a winner whose lift is unbounded": Firing(
        "Winner",
        FIGURES | _UNBOUNDED | {VERDICT: 1},
        _BETTER,
        f"Lift 10%. {_DIFFERENCE}",
        _COMPARED,
    ),
    "a winner over a control of zero": Firing(
        "Winner",
        FIGURES | _UNBOUNDED | {f"effect {RELATIVE}": None, VERDICT: 1},
        _BETTER,
        _DIFFERENCE,
        _COMPARED,
    ),
    "a rise in a metric that is better lower": Firing(
        "Regression",
        FIGURES | {VERDICT: -1, f"significant {ABSOLUTE}, {SEQUENTIAL}": 1},
        "{experiment}: B is worse than the control on ctr",
        f"Lift 10% (2.5% to 17.5%). {_DIFFERENCE}",
        _COMPARED,
    ),
    "only Algorithm 4 excludes zero": Firing(
        "IntervalExcludesZero",
        FIGURES | {SIGNIFICANT: 1},
        "{experiment}: the Algorithm 4 interval of B on ctr excludes zero",
        "Difference 0.004 (0.002 to 0.006). This interval holds for one planned look only. "
        "Watched all the time, it often excludes zero when there is no effect.",
        _COMPARED,
    ),
    "a wrong split": Firing(
        "SampleRatioMismatch",
        USERS
        | {'planned_share variant="A"': 0.25, 'planned_share variant="B"': 0.75}
        | {"sample_ratio_mismatch": 1, "sample_ratio_p_value": freshest(0.00002)}
        | held("sample_ratio_mismatch"),
        "{experiment}: the split of users contradicts the plan",
        "Users A 12000, B 1234567. Planned A 25%, B 75%. p = 2e-05. "
        "There is no verdict while this lasts.",
    ),
    "mixed users": Firing(
        "UsersInTwoVariants",
        {"mixed_users": 300, "mixed_user_ratio": freshest(0.03, 0.04)},
        "{experiment}: users are seen in two variants",
        "3% of users have events in more than one variant.",
    ),
    "events stopped": Firing(
        "NoEvents",
        {"events": since(2, 500), "newest_event_timestamp_seconds": 120},
        "{experiment} is running and gets no events",
        "Its count has stood at 500 events for 25 minutes or more. "
        "The newest is from 1970-01-01 00:02:00 +0000 UTC.",
    ),
    "events never came": Firing(
        "NoEvents",
        {"events": 0},
        "{experiment} is running and gets no events",
        "Its count has stood at 0 events for 25 minutes or more.",
    ),
    "records were lost before the first scrape": Firing(
        "RecordsMissed",
        {"missed_records": 2_500_000},
        "{experiment}: records left Kafka before they were read",
        "The results lack up to 2500000 records, for good.",
    ),
    "a short log": Firing(
        "HistoryTruncated",
        {"history_truncated": 1},
        "{experiment}: Kafka no longer reached back to its start",
        "The results lack the experiment's earliest events, for good.",
    ),
    "a new topic under the old name": Firing(
        "TopicRecreated",
        {"recreated_topics": since(20, 1)},
        "{experiment}: an input topic was deleted and created again",
        "Times so far: 1. Unread records of the old topic are lost, and any that were copied "
        "into the new one count twice.",
    ),
    "overflow": Firing(
        "OutcomesOverflowed",
        {OVERFLOWED: since(20, 70)},
        "{experiment}: too many outcomes were waiting for an exposure",
        "70 outcome events were dropped before their lateness ran out.",
    ),
    "an absent topic": Firing(
        "VerdictsHeldBack",
        {"partitions_missing": freshest(2)},
        "{experiment}: unread partitions hold every verdict back",
        "Partitions or topics missing: 2. Partitions far behind: 0. "
        "A regression would raise no alert now.",
    ),
    "lag grows, with noise": Firing(
        "LagGrowing",
        {"lag_records": lambda minute, _: 5000 * minute + 8000 * (minute % 2)},
        "{experiment}: the monitor is falling behind",
        "183000 records are unread, up from 133000 ten minutes ago.",
    ),
    "Kafka stopped answering": Firing(
        "ResultsStale",
        {REFRESHED: lambda minute, _: 60 * min(minute, 20)},
        "abmonitor serves stale results",
        "A replica last refreshed its results from Kafka 15m 0s ago.",
        (),
    ),
    "rejects": Firing(
        "RecordsRejected",
        {
            'records_rejected_total reason="missing_user"': 240,
            'records_rejected_total reason="invalid_json"': 60,
        },
        "abmonitor cannot use some records",
        "5% of records are rejected. Each second: missing_user 8, invalid_json 2.",
        (),
    ),
    "failed writes": Firing(
        "SnapshotsFailing",
        {FAILURES: 3},
        "abmonitor cannot save its state",
        "Writes to the state topic fail, 6 a minute.",
        (),
    ),
    "no replica ever answered": Firing(
        "Down", dict.fromkeys(HEALTHY) | {"up": 0}, "abmonitor is down", _DOWN.format(0), ()
    ),
    "the pods are gone": Firing(
        "Down",
        dict.fromkeys(HEALTHY) | {"build_info": during(range(10), 1, None)},
        "abmonitor is down",
        _DOWN.format(0),
        (),
    ),
    "no replica catches up": Firing(
        "Down", NO_RESULTS | {"caught_up": 0}, "abmonitor is down", _DOWN.format(2), ()
    ),
}

# Near misses, by alert. No alert at all may fire in them.
QUIET = {
    "ReadyToShip": [decided("ship", during(range(20, 22), 1)), decided("ship", freshest(0, 1))],
    "GuardrailBreached": [
        {f"guardrail {COMPARISON}": 1},
        ON_A_GUARDRAIL | HELD | {f"guardrail {COMPARISON}": -1},
    ],
    "PlanOver": [{'decision_reason variant="B", reason="no_goal_better"': 1}],
    "NeedsAttention": [held("effect_fading") | {"needs_attention": during(range(20, 30), 1)}],
    "ExperimentEnded": [
        decided("roll_back"),
        decided("roll_back", variant="C") | {"experiment_running": 0},
    ],
    "Winner": [
        {VERDICT: during(range(20, 22), 1)},
        {VERDICT: freshest(0, 1)},
        ON_A_GUARDRAIL | {VERDICT: 1},
        SECONDARY | HARMED_SEGMENT | {VERDICT: 1, SIGNIFICANT: 1},
        HELD | held("effect_fading", "warning") | {VERDICT: 1},
        held("other_goal_doubtful", "warning") | {VERDICT: 1},
    ],
    "Regression": [
        {VERDICT: during(range(20, 22), -1)},
        ON_A_GUARDRAIL | {VERDICT: -1},
        SECONDARY | {VERDICT: -1},
    ],
    "SegmentHarmed": [
        HARMED_SEGMENT | ON_A_GUARDRAIL,
        HARMED_SEGMENT | IN_UNITS | {f"segment_difference {COMPARISON}, {ANDROID}": -0.0005},
        {f"segment_verdict {COMPARISON}, {ANDROID}": 1},
    ],
    "SegmentSampleRatioMismatch": [{f"segment_sample_ratio_mismatch {ANDROID}": 0}],
    "ValuesMissing": [{f'not_ready {COMPARISON}, reason="too_little_data"': 1}],
    "ExperimentSetAside": [{SET_ASIDE: during([20], 1, None)}],
    "ConfigRefused": [{"config_last_reload_successful": during([20], 0, 1)}],
    "IntervalExcludesZero": [{f'significant {ABSOLUTE}, method="percentile"': 1}],
    "SampleRatioMismatch": [
        {"sample_ratio_mismatch": during(range(20, 22), 1)},
        {"sample_ratio_mismatch": 1, 'waived code="sample_ratio_mismatch"': 1},
    ],
    "UsersInTwoVariants": [
        {"mixed_users": 2, "mixed_user_ratio": 0.05},
        {"mixed_users": 900, "mixed_user_ratio": 0.009},
    ],
    "NoEvents": [
        {"events": 500, "experiment_running": 0},
        {"events": lambda minute, _: minute // 20},
        {"newest_event_timestamp_seconds": -86400},
    ],
    "RecordsMissed": [{"missed_records": since(20, 0, None)}],
    "HistoryTruncated": [{"history_truncated": since(20, 0, None)}],
    "TopicRecreated": [{"recreated_topics": since(20, 0, None)}],
    "OutcomesOverflowed": [{OVERFLOWED: 0, 'unattributed_events state="expired"': since(20, 70)}],
    "VerdictsHeldBack": [{"partitions_behind": during(range(10, 24), 3)}],
    "LagGrowing": [
        {"lag_records": lambda minute, _: 0 if minute < 15 else 10**8 - 10**6 * minute},
        {"lag_records": lambda minute, _: 50_000 + 9000 * (minute % 3)},
        {"lag_records": lambda minute, _: 5000 * minute, "records_total": 10**6},
    ],
    "ResultsStale": [
        {REFRESHED: lambda minute, _: 600 * (minute // 10), "refresh_interval_seconds": 600}
    ],
    "RecordsRejected": [
        {'records_rejected_total reason="missing_user"': 50},
        {'records_rejected_total reason="missing_user"': during(range(20, 22), 6000)},
        {"records_total": 0},
    ],
    "SnapshotsFailing": [{FAILURES: during(range(20, 22), 30)}],
    "Down": [
        {"up": freshest(1, 0), "caught_up": freshest(1, None)},
        {"caught_up": during(range(20, 24), 0, 1)},
    ],
}
