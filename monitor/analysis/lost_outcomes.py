"""Whether one arm's exposures are dated or delivered too late, so that it loses outcomes."""

import numpy as np

from monitor.counting.sums import Tally
from monitor.metrics.pairs import PairCells
from monitor.stats.estimators import divide
from monitor.stats.strata import gap_in_shares

_P_VALUE = 0.0005  # over all measures and leads; it is looked at again as users come
_LEAST_GAP = 0.03  # the standard error of a rate of 0.1%; a smaller gap moves no verdict


def lose_outcomes_unequally(tally: Tally, cells: PairCells) -> bool:
    """Whether one arm of a pair has more users with an outcome just before their exposure.

    What users did before cannot depend on their arm. But where times are rounded, a part of all
    outcomes looks early, and the arm with more outcomes has more of those. So the excess must show
    both among the arm's users and among its outcomes.
    """
    if tally.early_outcomes is None or tally.moments is None or not tally.early_outcomes.any():
        return False
    early = tally.early_outcomes[cells].astype(np.float64)  # [phase, arm, measure, lead]
    measures = np.arange(early.shape[2])
    totals = np.abs(tally.sums[..., 0][cells])
    squares = tally.moments[cells][..., measures, measures]
    # Each arm's counted outcomes, as so many users with equal totals.
    scale = divide(totals[..., measures].sum(axis=(0, 1)), squares.sum(axis=(0, 1)))
    counted = totals[..., measures] * np.nan_to_num(scale)

    gaps, among_users = gap_in_shares(early, totals[..., -1, None, None])
    also, among_outcomes = gap_in_shares(early, early + counted[..., None])
    is_clear = (among_users * among_users.size < _P_VALUE) & (among_outcomes < _P_VALUE)
    return bool((is_clear & (gaps * also > 0) & (np.abs(gaps) > _LEAST_GAP)).any())
