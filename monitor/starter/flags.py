"""Experiments that each have a field of their own: in a map of flags, or in a list of objects."""

import re
from collections.abc import Sequence
from typing import Any

from monitor.events import guessing
from monitor.events.guessing import Field, label_of, values_at
from monitor.events.paths import unwrapped
from monitor.starter.assignment import Assignment

_FLAG_MAPS = {"flags", "experiments", "tests", "features", "variants", "assignments", "ab", "exps"}
_FLAG_MAPS |= {"toggles", "treatments", "buckets", "variations", "abtests", "splits", "trials"}
_IN_A_LIST = re.compile(r"(?P<list>.+?)(?:\.\d+|(?P<test>\[schema\^=[^\]]*\]))\.(?P<key>.+)")


def flag_paths(
    events: Sequence[dict[str, Any]], fields: Sequence[Field], likeliest: Assignment
) -> dict[str, str]:
    """Each such experiment's path, by name."""
    return _listed(events, likeliest) or _mapped(fields, likeliest)


def _listed(events: Sequence[dict[str, Any]], likeliest: Assignment) -> dict[str, str]:
    """A list of objects that each name an experiment and a variant."""
    variant = likeliest.variant and _IN_A_LIST.fullmatch(likeliest.variant.path)
    experiment = likeliest.experiment and _IN_A_LIST.fullmatch(likeliest.experiment.path)
    if not (variant and experiment and variant["list"] == experiment["list"]):
        return {}
    lists = map(unwrapped, values_at(events, [variant["list"]]))
    items = [item for own in lists if isinstance(own, list) for item in own if type(item) is dict]
    names = dict.fromkeys(map(label_of, values_at(items, [experiment["key"]])))
    start = f"{variant['list']}{variant['test'] or ''}[{experiment['key']}="
    fit = (name for name in names if name and not set(name) & set("[]'\"="))
    return {name: f"{start}{name}].{variant['key']}" for name in fit}


def _mapped(fields: Sequence[Field], likeliest: Assignment) -> dict[str, str]:
    """An object, or a list of `name:variant`, with an entry for each experiment."""
    _, variant, experiment = likeliest
    entries = [
        field
        for field in fields
        if _FLAG_MAPS.intersection(field.parent_words)
        and guessing.as_variant(field) > guessing.NO
        and len(field.counts) > 1
        and not _IN_A_LIST.fullmatch(field.path)
    ]
    if variant and guessing.names_a_variant(variant) and (experiment or variant not in entries):
        return {}
    return {field.path.rpartition(".")[2]: field.path for field in entries}
