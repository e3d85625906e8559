"""A report in Prometheus's text format.

prometheus_client escapes every label of every sample anew. With 100 experiments that takes half
a second, during which the counting thread cannot run.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import cache

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest

from monitor.export.prometheus import SERIES
from monitor.export.rendering import each_rendered
from monitor.export.samples import Sample, experiment_samples, process_samples
from monitor.report import Report

_ESCAPES = str.maketrans({"\\": r"\\", "\n": r"\n", '"': r"\""})
_PROCESS = CollectorRegistry()
ProcessCollector(registry=_PROCESS)


def exposition(report: Report) -> bytes:
    escape = cache(lambda label: label.translate(_ESCAPES))
    lines = {name: list[str]() for name in SERIES}
    experiments = each_rendered(report, lambda each: _lines(experiment_samples(each), escape))
    for part in (_lines(process_samples(report), escape), *experiments):
        for name, own in part.items():
            lines[name] += own
    text = "".join(_heading(name) + "".join(own) for name, own in lines.items() if own)
    return text.encode() + generate_latest(_PROCESS)


def _lines(samples: Iterable[Sample], escape: Callable[[str], str]) -> dict[str, list[str]]:
    """By series."""
    lines: dict[str, list[str]] = defaultdict(list)
    last, braces = None, ""
    for name, labels, value in samples:
        if value is not None:
            # Samples come in runs with the same labels.
            if (labelled := (SERIES[name][0], labels)) != last:
                last, braces = labelled, _template(labelled[0])(*map(escape, labels))
            lines[name].append(f"abmonitor_{name}{braces} {float(value)!r}\n")
    return lines


def _heading(name: str) -> str:
    kind = "counter" if name.endswith("_total") else "gauge"
    return f"# HELP abmonitor_{name} {SERIES[name][1]}\n# TYPE abmonitor_{name} {kind}\n"


@cache
def _template(labels: tuple[str, ...]) -> Callable[..., str]:
    """From the labels' values to the braces that hold them."""
    places = sorted((label, at) for at, label in enumerate(labels))
    pairs = ",".join(f'{label}="{{{at}}}"' for label, at in places)
    return ("{{" + pairs + "}}" if pairs else "").format
