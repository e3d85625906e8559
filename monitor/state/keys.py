"""The keys of the state topic: `experiment/edition/topic/topic id/partition`.

Every key has these five parts, so that a replica of format 1 passes over it.
"""

from typing import NamedTuple

from monitor.kafka.cluster import Source
from monitor.state.framing import UnreadableError

# These stand in the topic's place. No real topic can have such a name.
LEDGER = "@ledger"
PLAN = "@plan"
SUBTOTAL = "@subtotal"
REPLICA = "@replica"
ALIAS = "@alias"
FRAGMENT = "@fragment"
LOSS = "@loss"


class StateKey(NamedTuple):
    experiment: str
    edition: str
    source: Source

    def encode(self) -> bytes:
        return "/".join(map(str, (self.experiment, self.edition, *self.source))).encode()

    @property
    def is_snapshot(self) -> bool:
        return self.source.topic == LEDGER or not self.source.topic.startswith("@")


def decode_key(key: bytes | None) -> StateKey:
    try:
        experiment, edition, topic, topic_id, partition = (key or b"").decode().rsplit("/", 4)
        return StateKey(experiment, edition, Source(topic, topic_id, int(partition)))
    except ValueError:
        raise UnreadableError("has a key that abmonitor did not write") from None
