"""A report in Prometheus's text format.

prometheus_client escapes every label of every sample anew. With 100 experiments that takes half
a second, during which the counting thread cannot run.
"""

from collections.abc import Callable

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest

from monitor.experiment.report import Report
from monitor.export.prometheus import SERIES, samples_of

_ESCAPES = str.maketrans({"\\": r"\\", "\n": r"\n", '"': r"\""})


class _Escaped(dict[str, str]):
    def __missing__(self, text: str) -> str:
        self[text] = escaped = text.translate(_ESCAPES)
        return escaped


def exposition(report: Report) -> bytes:
    lines: dict[str, list[str]] = {name: [] for name in SERIES}
    templates, escape = {name: _template(name) for name in SERIES}, _Escaped().__getitem__
    for name, labels, value in samples_of(report):
        if value is not None:
            lines[name].append(templates[name](*map(escape, labels)) + repr(float(value)))
    text = "".join(_heading(name) + "\n".join(own) + "\n" for name, own in lines.items() if own)
    process = CollectorRegistry()
    ProcessCollector(registry=process)
    return text.encode() + generate_latest(process)


def _heading(name: str) -> str:
    kind = "counter" if name.endswith("_total") else "gauge"
    return f"# HELP abmonitor_{name} {SERIES[name][1]}\n# TYPE abmonitor_{name} {kind}\n"


def _template(name: str) -> Callable[..., str]:
    """From the labels' values to the start of a line."""
    places = sorted((label, at) for at, label in enumerate(SERIES[name][0]))
    pairs = ",".join(f'{label}="{{{at}}}"' for label, at in places)
    return ("abmonitor_" + name + ("{{" + pairs + "}} " if pairs else " ")).format
