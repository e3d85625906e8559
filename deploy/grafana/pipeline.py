"""The panels on whether the results are whole and fresh."""

from grafana_foundation_sdk.models.common import BigValueTextMode

from deploy.grafana import panels
from deploy.grafana.panels import Panels, figures, graph, in_words
from deploy.grafana.queries import from_one_replica, process_series, series, total_rate


def health() -> Panels:
    gaps = {
        "Partitions missing": "partitions_missing",
        "Partitions behind": "partitions_behind",
        "Partitions recounting": "partitions_recounting",
        "Records missed": "missed_records",
        "History truncated": "history_truncated",
        "Topics re-created": "recreated_topics",
        "Compacted topics": "compacted_topics",
    }
    queries = {legend: from_one_replica(series(name)) for legend, name in gaps.items()}
    yield panels.red_above_zero(figures("Gaps", "What the results lack.", queries)).span(11)
    causes = {"{{cause}}": f"max by (cause) ({series('experiment_set_aside')})"}
    meaning = "A fault that leaves this experiment with no results. The page gives the remedy."
    aside = panels.red_above_zero(figures("Set aside", meaning, causes))
    yield aside.text_mode(BigValueTextMode.NAME).no_value("No").span(4)
    reloaded = {"File": f"min({process_series('abmonitor_config_last_reload_successful')})"}
    yield in_words(
        figures("Config", "While a file is refused, the earlier config runs.", reloaded).span(3),
        {1: ("In force", "green"), 0: ("Refused", "red")},
    )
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
