"""A tally as named arrays, and back."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor.config import Definition
from monitor.experiment.breakdowns.state import Breakdowns
from monitor.experiment.report import Attribution
from monitor.experiment.tally.model import (
    ADDED_ARRAYS,
    COUNTS,
    Outsize,
    Tally,
    empty_tally,
    summed_arrays,
    unclaimed,
)
from monitor.experiment.timeline import (
    REPLICATES,
    Timeline,
)
from monitor.stats.user_sample import UserSample

_REST = "outsize/rest/"


def tally_arrays(tally: Tally) -> dict[str, NDArray[Any]]:
    """All of a tally as named arrays. The names are part of the stored format."""
    timeline, counts = tally.timeline, (getattr(tally, name) for name in COUNTS)
    arrays = summed_arrays(tally) | tally.breakdowns.arrays()
    arrays |= {
        "counters": np.array([tally.newest_time, tally.oldest_time, *counts]),
        "attribution": np.array(unclaimed(tally)),
    }
    if len(timeline):
        arrays["timeline/spans"] = np.append(timeline.spans, timeline.shift)
        arrays |= {"timeline/events": timeline.events, "timeline/sums": timeline.sums}
    for label, sample in tally.samples.items():
        arrays[f"seeds/{label}"] = np.append(sample.seeds, np.uint64(sample.ceiling))
        arrays[f"counts/{label}"] = sample.counts
    if tally.outsize:
        arrays["outsize/counts"] = tally.outsize.counts
        arrays |= {_REST + name: array for name, array in tally_arrays(tally.outsize.rest).items()}
    return arrays


def tally_from_arrays(definition: Definition, arrays: Mapping[str, NDArray[Any]]) -> Tally:
    """Raises `LookupError`, `TypeError` or `ValueError` for arrays that do not fit."""
    empty = empty_tally(definition)
    arrays = {name: getattr(empty, name) for name in ADDED_ARRAYS} | dict(arrays)
    newest_time, oldest_time, *counts = arrays["counters"].tolist()
    parts: dict[str, Any] = dict(zip(COUNTS, counts, strict=True))
    parts |= {name: arrays[name].reshape(like.shape) for name, like in summed_arrays(empty).items()}
    samples = {}
    for label in [name.removeprefix("seeds/") for name in arrays if name.startswith("seeds/")]:
        seeds, entries = arrays[f"seeds/{label}"], arrays[f"counts/{label}"]
        if entries.ndim != 2 or seeds.shape != (len(entries) + 1,) or not seeds[-1]:
            raise ValueError(label)
        samples[label] = UserSample(seeds[:-1], entries, int(seeds[-1]))
    if (spans := arrays.get("timeline/spans")) is not None:
        shape = (len(spans) // 2, *empty.sums[..., : 1 + REPLICATES].shape)
        events, sums = arrays["timeline/events"], arrays["timeline/sums"]
        parts["timeline"] = Timeline(
            int(spans[-1]),
            spans[:-1].reshape(-1, 2),
            events.reshape(shape[:3]),
            sums.reshape(shape),
        )
    if (outsize := arrays.get("outsize/counts")) is not None:
        rest = {n.removeprefix(_REST): array for n, array in arrays.items() if n.startswith(_REST)}
        parts["outsize"] = Outsize(
            outsize.reshape(empty.sums.shape[:3]), tally_from_arrays(definition, rest)
        )
    return Tally(
        samples=samples,
        breakdowns=Breakdowns.from_arrays(definition, arrays),
        attribution=Attribution(*arrays["attribution"].tolist()),
        newest_time=newest_time,
        oldest_time=oldest_time,
        **parts,
    )
