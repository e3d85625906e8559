"""`analyze` and `calibrate`: the commands for files, as Python functions."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import replace
from os import PathLike
from typing import Any, Literal

from monitor import calibration
from monitor.analysis.checks.dominance import with_ids
from monitor.analysis.offline import FileRun
from monitor.calibration import DEFAULT_LOOKS, DEFAULT_TESTS, Calibration
from monitor.config import Config, load_config, parse_config
from monitor.counting.size import require_within_limit
from monitor.errors import InputError
from monitor.events.diagnosis.findings import SPARE_PATHS, Findings
from monitor.events.extraction import Extraction
from monitor.files import Data, DataSource, LocatedBatch, Stage, data_sources, read_source
from monitor.report import Report

_log = logging.getLogger("monitor")

ConfigSource = Config | Mapping[str, Any] | str | PathLike[str]


def analyze(
    config: ConfigSource,
    data: Data,
    *,
    topic: str | None = None,
    encoding: str | None = None,
    decimal: Literal[".", ","] | None = None,
    on_progress: Callable[[int], None] | None = None,
    on_skipped: Callable[[str], None] = _log.warning,
) -> Report:
    """The service's results, from one or more files, from dicts, or from a data frame.

    `topic` reads the data with that topic's overrides. To give each part its own, write a path as
    `"NAME=PATH"`, or pass `{NAME: data}`. `encoding` and `decimal` settle what a text file leaves
    open. `on_progress` is told each further count of bytes read, and `on_skipped` which rows of a
    source did not count and what else looks wrong.
    Raises `ConfigError` or `InputError`.

    >>> config = {
    ...     "events": {"fields": {"experiment": None}},
    ...     "measures": {"visits": {}, "orders": {"value": "ordered"}},
    ...     "metrics": {"conversion": {"numerator": "orders", "denominator": "visits"}},
    ...     "experiments": {
    ...         "checkout": {"control": "A", "variants": {"A": 1, "B": 1}, "metrics": "conversion"}
    ...     },
    ... }
    >>> rows = [{"user_id": n, "variant": "A", "ordered": n % 10 < 2} for n in range(2000)]
    >>> rows += [{"user_id": -n, "variant": "B", "ordered": n % 10 < 3} for n in range(1, 2001)]
    >>> comparison = analyze(config, rows).experiment("checkout").comparison("conversion", "B")
    >>> round(comparison.interval("relative").estimate, 3), comparison.verdict
    (0.5, 1)
    """
    config = _config(config)
    require_within_limit(config)
    sources = data_sources(
        config, data, topic, encoding=encoding, decimal=decimal, on_progress=on_progress
    )
    run, findings = FileRun(config, SPARE_PATHS), Findings()
    for source in sources:
        try:
            summary = _read(source, run, findings)
        except InputError as error:
            raise InputError("\n  ".join([str(error), *findings.lines()])) from None
        if summary:
            on_skipped(summary)
    for finding in findings.lines():
        on_skipped(f"Warning: {finding}")
    run.finish()
    report = run.report()
    named = (with_ids(each, findings.heavy_users.ids) for each in report.experiments)
    return replace(report, experiments=findings.added_to(named))


def calibrate(
    config: ConfigSource,
    data: Data,
    *,
    experiment: str | None = None,
    tests: int = DEFAULT_TESTS,
    looks: int = DEFAULT_LOOKS,
    seed: int = 0,
    segments: bool = False,
    topic: str | None = None,
    encoding: str | None = None,
    decimal: Literal[".", ","] | None = None,
    on_progress: Callable[[int], None] | None = None,
    on_skipped: Callable[[str], None] = _log.warning,
    on_tests: Callable[[int], None] | None = None,
) -> Calibration:
    """Blank A/B tests on the data's own users, which show how far each interval can be trusted.

    Reads as `analyze` does, but ignores any variant. `on_tests` is told each further count of
    finished tests. `segments` also counts false alarms in the segments, which takes longer.
    """
    config = _config(config)
    sources = data_sources(
        config, data, topic, encoding=encoding, decimal=decimal, on_progress=on_progress
    )
    return calibration.calibrate(
        config,
        sources,
        experiment=experiment,
        tests=tests,
        looks=looks,
        seed=seed,
        segments=segments,
        on_skipped=on_skipped,
        on_tests=on_tests,
    )


def _read(source: DataSource, run: FileRun, findings: Findings) -> str | None:
    """Adds a source to the run, and gives the summary of the rows that did not count."""
    extractor = run.extractor(source.topic)

    def count(batch: LocatedBatch, extraction: Extraction) -> None:
        run.counter.add(batch.record_count, extraction.outcomes)
        for experiment, rows in extraction.rows.items():
            folding.submit(run.add_rows, experiment, rows)
        findings.add(extractor, extraction)

    with Stage() as folding:
        skipped = read_source(source, extractor, count)
    return skipped.summary()


def _config(config: ConfigSource) -> Config:
    if isinstance(config, Config):
        return config
    if isinstance(config, str | PathLike):
        return load_config(config)
    return parse_config(dict(config) if isinstance(config, Mapping) else config)
