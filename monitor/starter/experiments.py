"""The experiments in some samples, with their variants, shares and exposure events."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from monitor.config.experiments import MAX_VARIANTS
from monitor.events.guessing import CONTROL, EXPOSURE, label_of
from monitor.events.values import is_blank, scalar_text
from monitor.starter.document import Line, guess, one_or_list
from monitor.starter.reading import Reading
from monitor.stats.sample_ratio import sample_ratio_p_value

UNNAMED = "my_experiment"
_OPPOSITES = {"on": "off", "off": "on", "true": "false", "false": "true", "0": "1", "1": "0"}
_OPPOSITES |= {"A": "B", "B": "A", "a": "b", "b": "a", "enabled": "disabled"}
_NOT_ASSIGNED = r"(?i)^(none|null|n/?a|undefined|unknown|unassigned|excluded|\(not set\)|-)$"


@dataclass(slots=True)
class SeenExperiment:
    name: str
    reading: Reading
    """Where it was first seen."""
    variant_paths: tuple[str, ...]
    users: dict[str, set[object]] = field(default_factory=lambda: defaultdict(set))
    """By variant, among the records that show proportions."""
    carriers: Counter[str | None] = field(default_factory=Counter)
    """The events that have its variant, by name."""
    others: set[str] = field(default_factory=set)
    """Values of the variant's field that are no variant."""


def seen_experiments(
    readings: Sequence[Reading], names: Sequence[Sequence[str | None]]
) -> list[SeenExperiment]:
    """`names` has each reading's event names. The busiest experiment comes first."""
    found: dict[str, SeenExperiment] = {}
    for reading, events in zip(readings, names, strict=True):
        ids = list(map(scalar_text, reading.values(reading.paths.get("user", ()))))
        not_variant = re.compile(reading.tool.not_variants or _NOT_ASSIGNED)
        for at, name, paths, variant in _assignments(reading):
            seen = found.setdefault(name, SeenExperiment(name, reading, paths))
            if not_variant.search(variant) and not (variant == "none" and len(seen.users) < 2):
                seen.others.add(variant)
                continue
            seen.carriers[events[at]] += 1
            seen.users[variant].update([ids[at] or at] * reading.at_random[at])
    for seen in found.values():
        _merge_booleans(seen.users)
    with_users = [seen for seen in found.values() if seen.users]
    compared = [seen for seen in with_users if len(seen.users) > 1]
    return sorted(compared or with_users, key=lambda seen: -seen.carriers.total())


def _merge_booleans(users: dict[str, set[object]]) -> None:
    """Beside `on` or `off`, a boolean is that variant."""
    for yes, no in (("on", "off"), ("yes", "no")):
        if yes in users or no in users:
            for boolean in {"true", "false"} & users.keys():
                users[yes if boolean == "true" else no] |= users.pop(boolean)


def _assignments(reading: Reading) -> Iterator[tuple[int, str, tuple[str, ...], str]]:
    sources: list[tuple[list[str | None], tuple[str, ...]]]
    sources = [([label_of(name)] * len(reading.events), (p,)) for name, p in reading.flags.items()]
    if paths := reading.paths.get("variant"):
        field = reading.paths.get("experiment")
        sources = [(reading.labels(field) if field else [UNNAMED] * len(reading.events), paths)]
    passes = reading.passing()
    for names, paths in sources:
        for at, (name, variant) in enumerate(zip(names, reading.labels(paths), strict=True)):
            if name and variant and passes[at]:
                yield at, name, paths, variant


def exposures_of(seen: SeenExperiment, events: Counter[str]) -> list[str]:
    """The events that carry the variant, if others never do and so have to be attributed."""
    carriers = [name for name, _ in seen.carriers.most_common() if name]
    if seen.reading.tool.flag_prefix and seen.reading.flags:
        return []
    if set(carriers) & set(seen.reading.tool.exposures):
        return list(seen.reading.tool.exposures)
    if len(carriers) == len(events) and len(carriers) > 1:
        return []
    telling = [name for name in carriers if EXPOSURE.search(name)]
    return telling or (carriers if len(carriers) < len(events) else [])


def experiment_section(
    seen: SeenExperiment, exposures: Sequence[str], names: Sequence[str | None]
) -> dict[str, Any]:
    """But for its metrics. `names` are the event names of its reading."""
    counts = {name: len(users) for name, users in seen.users.items()}
    counts = dict(sorted(Counter(counts).most_common(MAX_VARIANTS)))
    saw = ", ".join(f"{name} {count:,}" for name, count in counts.items())
    shares, advice = _shares(counts), f"set the planned shares; users seen: {saw}"
    if len(counts) == 1:
        (only,) = counts
        other = _OPPOSITES.get(only) or ("treatment" if CONTROL.fullmatch(only) else "control")
        shares, advice = {only: 0.5, other: 0.5}, f"only {only} was seen; name the other variants"
    control = min(shares, key=lambda name: (not CONTROL.fullmatch(name), -shares[name], name))
    reason = "by its name" if CONTROL.fullmatch(control) else "the first of the largest variants"
    section = {"control": guess(control, reason), "variants": guess(shares, advice)}
    return section | _selection(seen, exposures, names)


def _selection(
    seen: SeenExperiment, exposures: Sequence[str], names: Sequence[str | None]
) -> dict[str, Any]:
    """The keys that leave out the events which are not in the experiment."""
    reading, paths = seen.reading, seen.variant_paths
    section: dict[str, Any] = {}
    where = reading.filters()
    experiments = reading.labels(reading.paths.get("experiment", ()))
    gaps = {
        experiment
        for name, experiment, variant in zip(names, experiments, reading.values(paths), strict=True)
        if is_blank(variant) and (not exposures or name in exposures)
    }
    is_optional = None in gaps and bool(exposures or "experiment" not in reading.paths)
    if reading.flags and "variant" in reading.guessed:
        section["variant_field"] = guess(paths[0], "one field for each experiment")
    elif reading.flags or is_optional:
        section["variant_field"] = Line(one_or_list(paths), "events without it are left out")
    filled = [path for path in paths if any(reading.labels([path]))]
    test: dict[str, Any] = {"exists": True} if seen.name in gaps and len(filled) == 1 else {}
    if reading.tool.not_variants and reading.flags:
        where[paths[0]] = Line({"not_matches": reading.tool.not_variants}, "not in the experiment")
    elif test := test | ({"not": sorted(seen.others)} if seen.others else {}):
        where[filled[0]] = guess(test | where.get(filled[0], {}), "the others have no variant")
    return section | ({"where": where} if where else {})


def _shares(counts: dict[str, int]) -> dict[str, float]:
    """The roundest split that fits. The counts themselves could never show a mismatch."""
    seen, total = list(counts.values()), max(1, sum(counts.values()))
    equal = round(1 / len(seen), 2) if 100 % len(seen) == 0 else 1
    splits = [[equal] * len(seen)]
    for parts in (10, 20, 100):
        splits.append([max(1, round(parts * count / total)) / parts for count in seen])
    for split in splits:
        planned = [share / sum(split) for share in split]
        is_near = all(abs(n / total - p) < 0.05 * p for n, p in zip(seen, planned, strict=True))
        is_whole = split is splits[0] or abs(sum(split) - 1) < 1e-9
        if is_whole and (is_near or len(seen) < 2 or sample_ratio_p_value(seen, planned) > 0.001):
            break
    return dict(zip(counts, split, strict=True))
