"""The per-user stage in front of the fold.

    rows -> duplicates -> assignment -> attribution -> windows -> each user's totals -> fold

A user contributes their capped totals, and a 1 for `users`, to their variant. Only changes in that
contribution are folded, so the sums always equal a fold of the table as it stands, in whatever
order the events came.
"""

from monitor.counting.ledger.ledger import Ledger
from monitor.counting.ledger.projection import as_retractions

__all__ = ["Ledger", "as_retractions"]
