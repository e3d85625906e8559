"""PromQL for the chosen installation and experiment. None of it needs the recording rules."""

INSTALLATION = 'namespace="$namespace", job="$job"'
EXPERIMENT = f'{INSTALLATION}, experiment="$experiment"'
METRIC = 'metric="$metric"'
# Grafana escapes a multi-value variable as a regular expression, also in a repeated panel.
VARIANT = 'variant=~"$variant"'


def series(name: str, *matchers: str) -> str:
    return f"abmonitor_{name}{{{', '.join((EXPERIMENT, *matchers))}}}"


def process_series(name: str, *matchers: str) -> str:
    return f"{name}{{{', '.join((INSTALLATION, *matchers))}}}"


def from_one_replica(expression: str, by: str = "") -> str:
    """Takes the replica that refreshed last, as the alerts do, so that figures fit together."""
    refreshed = process_series("abmonitor_last_refresh_timestamp_seconds")
    source = f"topk(1, {refreshed} and on (instance) {series('experiment_info')})"
    return f"max by ({by}) (({expression}) and on (instance) {source})"


def total_rate(name: str, by: str = "") -> str:
    return f"sum by ({by}) (rate({process_series(f'abmonitor_{name}')}[$__rate_interval]))"
