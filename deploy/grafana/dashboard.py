"""What the dashboard shows. `python -m deploy.generate` writes it to abmonitor.json."""

from collections.abc import Iterator

from grafana_foundation_sdk.builders import timeseries
from grafana_foundation_sdk.builders.dashboard import (
    Dashboard,
    DatasourceVariable,
    QueryVariable,
    Row,
)
from grafana_foundation_sdk.cog.builder import Builder
from grafana_foundation_sdk.models.common import BigValueTextMode
from grafana_foundation_sdk.models.dashboard import (
    DashboardCursorSync,
    Panel,
    VariableOption,
    VariableRefresh,
    VariableSort,
)

from deploy.grafana import panels
from deploy.grafana.panels import figures, graph, in_words
from deploy.grafana.queries import (
    INSTALLATION,
    METRIC,
    VARIANT,
    from_one_replica,
    process_series,
    series,
    total_rate,
)

Panels = Iterator[Builder[Panel]]

_WAITING = 2
_VERDICTS = {
    1: ("Better", "green"),
    -1: ("Worse", "red"),
    0: ("No difference shown yet", "blue"),
    _WAITING: ("Waiting", "orange"),
}


def dashboard() -> Dashboard:
    variants = _variable("variant", series("verdict", METRIC)).multi(True).include_all(True)
    board = (
        Dashboard("A/B tests")
        .uid("abmonitor")
        .tags(["abmonitor"])
        .time("now-30m", "now")
        .refresh("10s")
        .tooltip(DashboardCursorSync.CROSSHAIR)
        .with_variable(DatasourceVariable("datasource").type("prometheus"))
        .with_variable(_variable("job", "abmonitor_build_info"))
        .with_variable(_variable("namespace", 'abmonitor_build_info{job="$job"}'))
        .with_variable(_variable("experiment", f"abmonitor_experiment_info{{{INSTALLATION}}}"))
        .with_variable(_variable("metric", series("verdict")))
        .with_variable(variants.current(VariableOption(text="All", value="$__all")))
    )
    for title, row in {"Result": _result(), "Arms": _arms(), "Pipeline": _pipeline()}.items():
        board.with_row(Row(title))
        for panel in row:
            board.with_panel(panel)
    # Grafana tells the copies of a repeated panel apart by their source's id.
    for number, placed in enumerate(board.build().panels or (), start=1):
        placed.id_val = number
    return board


def _variable(label: str, selector: str) -> QueryVariable:
    return (
        QueryVariable(label)
        .datasource(panels.PROMETHEUS)
        .query(f"label_values({selector}, {label})")
        .refresh(VariableRefresh.ON_TIME_RANGE_CHANGED)
        .sort(VariableSort.ALPHABETICAL_ASC)
    )


def _by_variant(expression: str) -> dict[str, str]:
    return {"{{variant}}": from_one_replica(expression, "variant")}


def _result() -> Panels:
    verdict, ready = series("verdict", METRIC, VARIANT), series("ready", METRIC, VARIANT)
    yield in_words(
        figures(
            "Verdict",
            "Against the control, by the sequential interval, which holds however often you look.",
            _by_variant(f"{verdict} + {_WAITING} * (1 - {ready})"),
        ),
        _VERDICTS,
    )
    reasons = from_one_replica(series("not_ready", METRIC, VARIANT), "variant, reason")
    yield (
        figures("Waiting for", "What holds a verdict back.", {"{{variant}}: {{reason}}": reasons})
        .text_mode(BigValueTextMode.NAME)
        .no_value("-")
    )
    yield figures(
        "Always-valid p-value",
        "Corrected as the sequential interval is.",
        _by_variant(series("p_value", METRIC, VARIANT)),
    )
    yield figures(
        "Detectable lift",
        "The smallest lift that the sequential interval would tell from zero now.",
        _by_variant(series("detectable_lift", METRIC, VARIANT)),
        "percentunit",
    )
    yield _bands("Lift of $variant", "relative", "percentunit")
    yield _bands("Difference of $variant", "absolute", "none")


def _bands(title: str, scale: str, unit: str) -> timeseries.Panel:
    # The first few users give bands so wide that they would flatten all that follows.
    too_early = series("not_ready", METRIC, VARIANT, 'reason="too_little_data"')

    def line(name: str, *method: str) -> str:
        values = series(name, METRIC, VARIANT, f'scale="{scale}"', *method)
        return from_one_replica(f"{values} unless on (instance) {too_early}")

    bands = {"Sequential": ("sequential", "blue"), "Algorithm 4": ("bootstrap_clt", "orange")}
    queries = {
        f"{band} {side}": line(f"effect_{side}", f'method="{method}"')
        for band, (method, _) in bands.items()
        for side in ("upper", "lower")
    }
    panel = graph(
        title,
        "Act when the sequential band leaves zero. Algorithm 4's holds for one planned look.",
        queries | {"Estimate": line("effect")},
        unit,
    )
    for band, (_, color) in bands.items():
        panels.with_band(panel, f"{band} lower", f"{band} upper", color)
    panels.with_line(panel, "Estimate", "text", 2)
    panels.with_zero_line(panel)
    return panel.repeat("variant").repeat_direction("h").max_per_row(2).span(24).height(10)


def _arms() -> Panels:
    users = series("users")
    yield graph(
        "Value of $metric", "Each arm's own.", _by_variant(series("metric_value", METRIC)), "none"
    )
    yield graph("Users", "Estimated; exact with per_user.", _by_variant(users), "short")
    shares = f"{users} / on (instance) group_left () (sum by (instance) ({users}) > 0)"
    planned = from_one_replica(series("planned_share"), "variant")
    yield graph(
        "Split",
        "Each arm's share of users, beside the plan.",
        _by_variant(shares) | {"{{variant}} planned": planned},
        "percentunit",
    )
    control = {"{{control}}": from_one_replica(series("experiment_info"), "control")}
    yield (
        figures("Control", "The arm that the others are compared with.", control)
        .text_mode(BigValueTextMode.NAME)
        .span(8)
    )
    mismatch = {"Split": from_one_replica(series("sample_ratio_mismatch"))}
    yield in_words(
        figures("Sample ratio", "There is no verdict under a mismatch.", mismatch).span(8),
        {0: ("No mismatch found", "green"), 1: ("Mismatch", "red")},
    )
    mixed = {"Share of users": from_one_replica(series("mixed_user_ratio"))}
    yield figures("Users in two variants", "Should be near 0.", mixed, "percentunit").span(8)


def _pipeline() -> Panels:
    gaps = {
        "Partitions missing": "partitions_missing",
        "Partitions behind": "partitions_behind",
        "Records missed": "missed_records",
        "History truncated": "history_truncated",
        "Topics re-created": "recreated_topics",
    }
    queries = {legend: from_one_replica(series(name)) for legend, name in gaps.items()}
    yield panels.red_above_zero(figures("Gaps", "What the results lack.", queries)).span(18)
    caught_up = process_series("abmonitor_caught_up")
    yield figures(
        "Replicas",
        "A replica serves results once it has read the state topic.",
        {"Answering": f"count({caught_up})", "Serving results": f"sum({caught_up})"},
    )
    yield graph(
        "Records read",
        "By all replicas, for all experiments.",
        {"Read": total_rate("records_total"), "Ignored": total_rate("records_ignored_total")},
        "rps",
    )
    yield graph(
        "Records rejected",
        "By all replicas, for all experiments.",
        {
            "All": total_rate("records_rejected_total"),
            "{{reason}}": f"{total_rate('records_rejected_total', 'reason')} > 0",
        },
        "rps",
    )
    lag = {"Lag": from_one_replica(series("lag_records"))}
    yield graph("Lag", "Records that are in Kafka and not yet in the results.", lag, "short")
    refreshed = process_series("abmonitor_last_refresh_timestamp_seconds")
    yield graph(
        "Age",
        "Of the experiment's newest event, and of the stalest replica's results.",
        {
            "Newest event": f"time() - max({series('newest_event_timestamp_seconds')})",
            "Last refresh": f"time() - min({refreshed})",
        },
        "s",
    )
    yield graph(
        "Snapshots and rebalances",
        "Writes to the state topic, and changes to the replicas' partitions.",
        {
            "Snapshot {{outcome}}": total_rate("snapshots_total", "outcome"),
            "Rebalances": total_rate("rebalances_total"),
        },
        "ops",
    )
    memory = f"max by (instance) ({process_series('process_resident_memory_bytes')})"
    yield graph("Memory", "Resident, by replica.", {"{{instance}}": memory}, "bytes")
