"""The panels on an experiment's decision, comparisons and arms."""

from grafana_foundation_sdk.builders import timeseries
from grafana_foundation_sdk.models.common import BigValueTextMode

from deploy.grafana import panels
from deploy.grafana.panels import Panels, figures, graph, in_words
from deploy.grafana.queries import (
    METRIC,
    VARIANT,
    from_one_replica,
    series,
)

_DECISIONS = {
    "wait": ("Wait", "blue"),
    "ship": ("Ship", "green"),
    "roll_back": ("Roll back", "red"),
    "inconclusive": ("Inconclusive", "orange"),
}
_GUARDRAILS = {1: ("Safe", "green"), -1: ("Breached", "red"), 0: ("Not known yet", "blue")}
_SEVERITIES = {
    "info": ("For now", "blue"),
    "warning": ("In doubt", "orange"),
    "error": ("Needs attention", "red"),
}
_MARGIN = "Guardrail margin"
_WAITING, _HELD = 2, 3
_VERDICTS = {
    1: ("Better", "green"),
    -1: ("Worse", "red"),
    0: ("No difference shown yet", "blue"),
    _WAITING: ("Waiting", "orange"),
    _HELD: ("Better, but held", "orange"),
    -_HELD: ("Worse, but held", "orange"),
}


def decision() -> Panels:
    numbered = " or ".join(
        f"{number} * ({series('decision', VARIANT, f'decision={name!r}')} == 1)"
        for number, name in enumerate(_DECISIONS)
    )
    yield in_words(
        figures(
            "Decision", "From all goals and guardrails, for each variant.", _by_variant(numbered)
        ),
        dict(enumerate(_DECISIONS.values())),
    )
    reasons = from_one_replica(series("decision_reason", VARIANT), "variant, reason")
    yield figures(
        "Because", "What decided, or is still in the way.", {"{{variant}}: {{reason}}": reasons}
    ).text_mode(BigValueTextMode.NAME)
    guardrails = from_one_replica(series("guardrail", VARIANT), "variant, metric")
    meaning = "Safe once harm beyond the margin is ruled out. Choose one as the metric to see both."
    yield in_words(
        figures("Guardrails", meaning, {"{{variant}}: {{metric}}": guardrails}), _GUARDRAILS
    ).no_value("None set")

    def since(name: str, by: str = "") -> str:
        return f"1000 * {from_one_replica(series(f'{name}_since_timestamp_seconds'), by)}"

    periods = {
        "{{metric}} counts only from": since("metric", "metric"),
        "Counted by an earlier config until": since("edit"),
        "Events are lacking before": (
            f"{since('whole')} and on () {from_one_replica(series('history_truncated'))} == 1"
        ),
    }
    meaning = "What Kafka no longer held when a metric was added or the config was edited."
    yield figures("Partial history", meaning, periods, "dateTimeAsIso").no_value("None")
    attention = _by_variant(series("decision_needs_attention", VARIANT))
    meaning = "Something holds the decision that waiting will not mend. The page gives the remedy."
    yield in_words(
        figures("Needs attention", meaning, attention).height(3),
        {0: ("No", "green"), 1: ("Yes", "red")},
    )
    holding = " or ".join(
        f"{number} * {series('decision_held', VARIANT, f'severity={name!r}')}"
        for number, name in enumerate(_SEVERITIES)
    )
    notices = {"{{variant}}: {{code}}": from_one_replica(holding, "variant, code")}
    yield (
        in_words(
            figures("Held by", "The notices that hold a decision back.", notices),
            dict(enumerate(_SEVERITIES.values())),
        )
        .no_value("Nothing")
        .span(18)
        .height(3)
    )


def _by_variant(expression: str) -> dict[str, str]:
    return {"{{variant}}": from_one_replica(expression, "variant")}


def comparison() -> Panels:
    verdict, ready = series("verdict", METRIC, VARIANT), series("ready", METRIC, VARIANT)
    held = f"{_HELD} * {verdict} and {series('verdict_held', METRIC, VARIANT)} == 1"
    yield in_words(
        figures(
            "Verdict",
            "By the sequential interval, which holds however often you look, or by the final look.",
            _by_variant(f"{held} or {verdict} + {_WAITING} * (1 - {ready})"),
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
    yield (
        figures(
            "Time to know",
            "Until the expected lift would show, if it is there. It would fall in this range in "
            "about 8 of 10 tests. Empty while there is no basis.",
            {
                f"{{{{variant}}}}{words}": from_one_replica(
                    f"{series(f'detection_{name}_seconds', METRIC, VARIANT)} > 0", "variant"
                )
                for name, words in {"soonest": " from", "eta": "", "latest": " to"}.items()
            },
            "s",
        )
        .no_value("-")
        .span(12)
        .height(3)
    )
    never = from_one_replica(series("detection_never", METRIC, VARIANT), "variant, reason")
    yield (
        figures("Will never show", "Why waiting is in vain.", {"{{variant}}: {{reason}}": never})
        .text_mode(BigValueTextMode.NAME)
        .no_value("-")
        .height(3)
    )
    yield (
        figures(
            "Variance removed",
            "By cuped, if the experiment has it.",
            _by_variant(series("variance_reduction_ratio", METRIC, VARIANT)),
            "percentunit",
        )
        .no_value("-")
        .height(3)
    )
    yield _bands("Lift of $variant", "relative", "percentunit", "guardrail_margin")
    yield _bands("Difference of $variant", "absolute", "none", "guardrail_absolute_margin")


def _signed_margin(name: str) -> str:
    """The effect at which a guardrail's harm is as large as its margin."""
    margin = series(name, METRIC)
    lower_is_better = series("metric_info", METRIC, 'better="lower"')
    return from_one_replica(f"{margin} and on (instance) {lower_is_better} or -{margin}")


def _bands(title: str, scale: str, unit: str, margin: str) -> timeseries.Panel:
    # The first few users give bands so wide that they would flatten all that follows.
    too_early = series("not_ready", METRIC, VARIANT, 'reason="too_little_data"')

    few_closed = f"{series('closed_ready', METRIC, VARIANT)} == 0"

    def line(name: str, *method: str) -> str:
        values = series(name, METRIC, VARIANT, f'scale="{scale}"', *method)
        if name.startswith("closed"):
            values += f" unless on (instance) {few_closed}"
        return from_one_replica(f"{values} unless on (instance) {too_early}")

    bands = {
        "Sequential": ("effect", "sequential", "blue"),
        "Algorithm 4": ("effect", "bootstrap_clt", "orange"),
        "Final look": ("effect", "final", "purple"),
        "Planned": ("effect", "planned", "purple"),
        "Rare events": ("effect", "rare_events", "red"),
        "Closed windows": ("closed_effect", "sequential", "green"),
    }
    queries = {
        f"{band} {side}": line(f"{name}_{side}", f'method="{method}"')
        for band, (name, method, _) in bands.items()
        for side in ("upper", "lower")
    }
    panel = graph(
        title,
        "The sequential band holds however often you look; Algorithm 4's for one planned look.",
        queries | {"Estimate": line("effect"), _MARGIN: _signed_margin(margin)},
        unit,
    )
    for band, (*_, color) in bands.items():
        panels.with_band(panel, f"{band} lower", f"{band} upper", color)
    panels.with_line(panel, "Estimate", "text", 2)
    panels.with_line(panel, _MARGIN, "red", 2)
    panels.with_zero_line(panel)
    return panel.repeat("variant").repeat_direction("h").max_per_row(2).span(24).height(10)


def arms() -> Panels:
    users = series("users")
    yield graph(
        "Value of $metric", "Each arm's own.", _by_variant(series("metric_value", METRIC)), "none"
    )
    yield graph("Users", "Estimated; exact with per_user.", _by_variant(users), "short")
    phase = f"topk by (instance) (1, {series('phase_start_timestamp_seconds')} <= time())"
    now = f"({series('phase_users')} and on (instance, phase) {phase} or on (instance) {users})"
    shares = f"{now} / on (instance) group_left () (sum by (instance) {now} > 0)"
    planned = from_one_replica(series("planned_share"), "variant")
    yield graph(
        "Split",
        "Each arm's share of the current phase's users, beside the plan.",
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
