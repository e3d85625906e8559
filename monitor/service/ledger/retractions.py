"""A ledger's rows and the origin's rows to take back, as one stream in the log's order.

A retraction is told by its variant, which is mirrored into the negative numbers.
"""

import numpy as np

from monitor.config import Definition
from monitor.counting.ledger import as_retractions
from monitor.events.rows import NO_VARIANT, id_columns, joined
from monitor.service.reading.pending import PartitionRows
from monitor.state.ledger.repartition import PositionedRows

_MIRROR = 2 * NO_VARIANT - 1


def interleaved(
    rows: list[PartitionRows],
    retracted: list[PartitionRows],
    earlier: Definition,
    definition: Definition,
) -> PartitionRows:
    retractions = (as_retractions(piece, earlier, definition) for piece in retracted)
    parts = [*rows, *(piece._replace(variants=_MIRROR - piece.variants) for piece in retractions)]
    if len(widths := {id_columns(earlier), id_columns(definition)}) > 1:
        parts = [
            part._replace(ids=np.pad(part.ids, ((0, 0), (0, max(widths) - part.ids.shape[1]))))
            for part in parts
        ]
    both = joined(parts)
    return both.take(both.offsets.argsort(kind="stable")) if retracted else both


def separated(
    both: PositionedRows, earlier: Definition, definition: Definition
) -> tuple[PositionedRows, PositionedRows]:
    """The rows to add, and those to take back."""
    is_added = both.variants >= NO_VARIANT
    rows, retractions = both.take(is_added), both.take(~is_added)
    return (
        rows._replace(ids=rows.ids[:, : id_columns(definition)]),
        retractions._replace(
            variants=_MIRROR - retractions.variants, ids=retractions.ids[:, : id_columns(earlier)]
        ),
    )
