"""The memory that an experiment takes, estimated from its definition, and the limit on it.

It leaves out a ledger's rows, which grow with users. `python -m benchmarks.size` measures it.
"""

from math import ceil
from typing import NamedTuple

from monitor.config import Config, Definition, define_all
from monitor.counting.ledger.resends import MOST_KEYS, watched_measures
from monitor.counting.sums import timeline
from monitor.errors import ConfigError
from monitor.stats.buckets import STEPS_PER_BUCKET
from monitor.stats.user_sample import SAMPLE_SIZE
from monitor.text import printable

MIB = 1 << 20
_FLOAT, _COUNT, _SAMPLED_USER = 8, 4, 16
_REMEMBERED_EVENT = 48  # with its index, and room to grow
_BUCKETS = 80  # for values that span a factor of 1,000; a segment's value has half as many
_FEWEST_BUCKETS = 4
_BYTES_PER_COMPARISON = 2500  # in the report, and as series
# How many arrays of each size are alive at the peak.
_COPIES_TO_FOLD = timeline.MAX_SLICES
_COPIES_TO_INFER = 3
_COPIES_TO_INFER_A_METRIC = 9  # of one measure's sums
_COPIES_TO_INFER_QUANTILES = 3
_COPIES_PER_REPLICA = 6  # its subtotal and the total, old and new, and a record on its way
_COPIES_PER_PARTITION = 2  # a snapshot, and the next one


class Size(NamedTuple):
    """The memory that an experiment takes in each replica, in bytes."""

    fixed: int
    per_partition: int
    """For each partition of the input topics. 0 with a ledger, whose parts are in `fixed`."""

    def mebibytes(self, partitions: int = 1) -> int:
        return ceil((self.fixed + partitions * self.per_partition) / MIB)


def size_of(definition: Definition) -> Size:
    """Its size once many users have come in every variant, phase and segment value."""
    return _size(definition, is_filled=True)


def least_mebibytes(definition: Definition) -> int:
    """Its size with hardly any events, on one partition. The limit applies to this."""
    return _size(definition, is_filled=False).mebibytes()


def _size(definition: Definition, *, is_filled: bool) -> Size:
    config, settings = definition.config, definition.settings
    arms, columns = definition.phases * len(definition.variants), 1 + settings.replicates
    values = [len(config.segments[name].labels) for name in definition.segments]
    groups, widest = 1 + sum(values), max(values, default=0)

    sums = arms * definition.width * columns * _FLOAT
    slices = timeline.MAX_SLICES * arms * definition.width * (1 + timeline.REPLICATES) * _FLOAT
    buckets = _BUCKETS if is_filled else _FEWEST_BUCKETS
    counts = arms * len(definition.histogram_places) * buckets * (columns + STEPS_PER_BUCKET)
    tally, samples, folding = sums, 0, 0
    if is_filled:
        # A ledger sums its users again for each length of window, and all that again for a ramp.
        windows, versions = len(definition.windows), 1 + definition.keeps_moved_users
        histograms = counts * _COUNT * (1 + groups + 2 * windows) // 2
        tally = versions * ((groups + windows) * sums + histograms) + slices
    if is_filled and not settings.per_user:
        # Partitions share a sample's users out between them.
        samples = groups * definition.phases * SAMPLE_SIZE * _SAMPLED_USER
        folding = _COPIES_TO_FOLD * sums

    # Inference takes one segment at a time.
    of_metrics = sums // definition.width * len(definition.summed_metrics)
    inferring = (_COPIES_TO_INFER * sums + _COPIES_TO_INFER_A_METRIC * of_metrics) * max(1, widest)
    inferring += _COPIES_TO_INFER_QUANTILES * counts * _FLOAT * max(2, widest) // 2
    comparisons = groups * len(definition.treatments) * len(definition.metrics)
    fixed = (
        max(folding, inferring)
        + _COPIES_PER_REPLICA * (tally + samples)
        + _BYTES_PER_COMPARISON * comparisons
    )
    if settings.per_user:
        fixed += _REMEMBERED_EVENT * MOST_KEYS * len(watched_measures(definition)) * is_filled
        parts = config.kafka.ledger_partitions if config.kafka else 1
        return Size(fixed + parts * _COPIES_PER_PARTITION * tally, 0)
    return Size(fixed, _COPIES_PER_PARTITION * tally)


def require_within_limit(config: Config) -> None:
    """Raises `ConfigError` for an experiment that is too large whatever its traffic."""
    for definition in define_all(config):
        if (needed := least_mebibytes(definition)) > config.max_experiment_mib:
            raise ConfigError(
                f"experiments.{printable(definition.name)}: it needs at least {needed:,} MiB of "
                f"memory, and max_experiment_mib is {config.max_experiment_mib:,}. Its size is "
                f"the product of {_factors(definition)}; use fewer, or provide the memory and "
                "raise the top-level key max_experiment_mib"
            )


def _factors(definition: Definition) -> str:
    config, settings = definition.config, definition.settings
    has_parts = settings.per_user and config.kafka
    counts = {
        "replicates": settings.replicates,
        "segment values": sum(len(config.segments[name].values) for name in definition.segments),
        "variants": len(definition.variants),
        "phases": definition.phases,
        "measures": len(definition.measures),
        "metrics": len(definition.metrics),
        "kafka.ledger_partitions": config.require_kafka().ledger_partitions if has_parts else 1,
    }
    *most, last = (f"{count:,} {name}" for name, count in counts.items() if count > 1)
    return f"{', '.join(most)} and {last}"
