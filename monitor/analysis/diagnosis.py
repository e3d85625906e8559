"""Signs that the config does not say what happened: a forgotten phase, a closed arm in use."""

from collections.abc import Iterator

import numpy as np

from monitor.analysis.timing import Timing
from monitor.config import Definition
from monitor.counting.population import Population
from monitor.counting.sums.timeline import Timeline
from monitor.report import SuggestedPhase
from monitor.report.wording import duration, moment
from monitor.stats.sample_ratio import change_of_split

_NOTABLE_SHARE = 0.01
_SHORTFALL = 0.25  # of the planned length


def suggested_phase(
    definition: Definition, timeline: Timeline, population: Population
) -> SuggestedPhase | None:
    """For the first phase with a mismatch whose split was as planned until some moment."""
    if not len(timeline):
        return None
    # A ledger's old users keep their variant, so only its new ones show the new split.
    counts = timeline.sums[..., -1, 0] if definition.settings.per_user else timeline.events
    for phase in np.flatnonzero(population.ratio_mismatches):
        own = np.maximum(counts[:, phase], 0)
        used = np.flatnonzero(own.any(axis=1))
        if not (change := change_of_split(own[used], population.shares[phase])):
            continue
        spans, place = timeline.spans[used] / 1e6, int(change.position)
        shares = dict(zip(definition.variants, change.shares.round(2).tolist(), strict=True))
        return SuggestedPhase(
            start=float(np.interp(change.position - place, [0, 1], spans[place])),
            earliest=spans.item(change.first_changed - 1, 0),
            latest=spans.item(change.first_changed, 1),
            shares={variant: shares[variant] for variant in definition.settings.all_variants},
        )
    return None


def warnings_of(definition: Definition, population: Population, timing: Timing) -> Iterator[str]:
    users, settings = population.users, definition.settings
    are_notable = users > _NOTABLE_SHARE * users.sum(axis=1, keepdims=True)
    for phase, place in np.argwhere(are_notable & (population.shares == 0)).tolist():
        since = f" from {moment(definition.phase_starts[phase - 1] / 1e6)}" if phase else ""
        yield (
            f"{definition.variants[place]} has a share of 0{since}, yet {users[phase, place]:,.0f} "
            "users were seen in it; their events there are in no comparison"
        )
    if settings.end and timing.has_ended and timing.first and timing.newest:
        end = settings.end.timestamp()
        if (gap := end - timing.newest) > _SHORTFALL * (end - timing.first):
            yield f"the events stop {duration(gap)} before the end; check that none are missing"
