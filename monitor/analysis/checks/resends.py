"""The check for events that were sent again under new ids, and so count twice.

A ledger counts the events that repeat another's user, time and values. Some of those are honest, so
they hold a decision only if one arm has far more, and that accounts for most of a metric's lift.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import bdtrc

from monitor.analysis.checks.validity import Counted
from monitor.arrays import Floats, Ints
from monitor.config import USERS
from monitor.config.measures import Kind
from monitor.counting.ledger.resends import watched_measures
from monitor.events.rows import has_ids
from monitor.metrics.estimate import PairCells, pair_cells
from monitor.report import Action, Code, Notice, Severity
from monitor.stats.estimators import Arm, divide
from monitor.stats.strata import stratified

_P_VALUE = 0.0005  # over all measures; it is looked at again as users come
_FEWEST_USERS = 5
_LEAST_RATIO = 3  # an arm with more events also has more honest look-alikes for each
_LEAST_PART = 0.5  # of the lift, and of its standard error
_MANY = 0.1  # of a measure's events


class _Repeats(NamedTuple):
    """One measure's look-alikes in a pair of arms."""

    shares: Floats
    """Of the control's events, and of the treatment's."""
    is_lopsided: bool
    are_many: bool


def events_resent(counted: Counted) -> Iterator[Notice]:
    definition, resends = counted.definition, counted.tally.resends
    if resends is None or not resends[..., 2].any():
        return
    remedy = "if the events are real, waive events_resent; otherwise "
    remedy += (
        "make the producer keep an event's id when it retries, and move start past the mending"
    )
    if not has_ids(definition):
        remedy = "if they are retries, set events.fields.id; if they are real, waive events_resent"
    watched = watched_measures(definition)
    places = {name: at for name, at in definition.columns.items() if at in watched}
    for variant, cells in zip(definition.treatments, pair_cells(definition), strict=True):
        repeats = {
            name: _repeats(resends[cells][:, :, at], len(places)) for name, at in places.items()
        }
        arms, told = (definition.settings.control, variant), set[str]()
        for metric in definition.metrics:
            names = definition.config.metrics[metric].measures
            lopsided = [name for name in names if name in repeats and repeats[name].is_lopsided]
            if lopsided and _matters(counted, cells, metric, repeats):
                told.update(lopsided)
                text = _text(lopsided[0], arms, repeats[lopsided[0]])
                text += f", which accounts for much of the difference in {metric}"
                holds = (Action.SHIP, Action.ROLL_BACK)
                yield Notice(
                    Code.EVENTS_RESENT, Severity.ERROR, text, remedy, holds, variant, metric
                )
        for name, own in repeats.items():
            if name not in told and (own.is_lopsided or own.are_many):
                text = _text(name, arms, own)
                yield Notice(
                    Code.EVENTS_RESENT,
                    Severity.WARNING,
                    text,
                    remedy,
                    variant=variant,
                    subject=name,
                )


def _repeats(counts: Ints, measures: int) -> _Repeats:
    """`counts` is [phase, arm, 3], as in `Tally.resends`. One user's repeats are one finding."""
    events, repeats, users = np.moveaxis(counts, -1, 0)
    distinct = np.maximum(events - repeats, 0)
    shares = np.nan_to_num(divide(repeats.sum(axis=0), (distinct + repeats).sum(axis=0)))
    odds = divide(shares, np.maximum(1 - shares, 1e-9))
    more, total = int(odds.argmax()), int(users.sum())
    are_many = shares.min() >= _MANY and users.sum(axis=0).min() >= _FEWEST_USERS
    found = int(users[:, more].sum())
    if found < _FEWEST_USERS or odds[more] <= _LEAST_RATIO * odds[1 - more]:
        return _Repeats(shares, is_lopsided=False, are_many=are_many)
    # By chance, the users with a repeat would fall to the arms as each phase's events do.
    expected = np.nan_to_num(divide(distinct[:, more], distinct.sum(axis=1))) @ users.sum(axis=1)
    p_value = 2 * measures * bdtrc(found - 1, total, min(1.0, expected / total))
    return _Repeats(shares, bool(p_value < _P_VALUE), are_many)


@np.errstate(divide="ignore", invalid="ignore")
def _matters(counted: Counted, cells: PairCells, name: str, repeats: dict[str, _Repeats]) -> bool:
    """Whether a metric's lift would be much changed without the repeats."""
    definition, metric = counted.definition, counted.definition.config.metrics[name]
    if metric.kind is Kind.EVENT_QUANTILE:
        return False  # its values are the same, however often they come
    parts = metric.measure, metric.denominator or USERS
    kept = [1 - repeats[part].shares if part in repeats else np.ones(2) for part in parts]
    shift = abs(np.diff(np.log(kept[0] / kept[1])).item())
    x, y = (counted.tally.sums[cells][:, :, definition.columns[part]] for part in parts)
    control, treatment = stratified(Arm(x[:, 0], y[:, 0]), Arm(x[:, 1], y[:, 1]), axis=0)
    lifts = np.log(np.abs(divide(treatment.x, treatment.y) / divide(control.x, control.y)))
    lift, replicates = lifts.item(0), lifts[1:][np.isfinite(lifts[1:])]
    return len(replicates) > 1 and bool(shift > _LEAST_PART * max(abs(lift), replicates.std()))


def _text(measure: str, arms: tuple[str, str], repeats: _Repeats) -> str:
    shares = " and ".join(
        f"{share:.1%} in {arm}" for arm, share in zip(arms, repeats.shares, strict=True)
    )
    return (
        f"events of {measure} seem to have been sent again: those with the same user, time and "
        f"value as another are {shares}"
    )
