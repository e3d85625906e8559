"""How the checkpointer takes the client's failures, with a stand-in for its producer."""

from types import SimpleNamespace

import pytest

from monitor.config import Kafka
from monitor.kafka.clients import KafkaUnavailableError
from monitor.service.ledger.transactions import Checkpointer, InDoubtError


def fails_in_a_callback(*_):
    raise SystemError("returned a result with an exception set") from OSError("fenced")


def checkpointer(*producers):
    remaining = iter(producers)
    return Checkpointer(
        SimpleNamespace(kafka=Kafka(topics=["t"]), producer=lambda **_: next(remaining))
    )


def test_a_fatal_error_while_connecting_is_tried_again_with_a_new_producer():
    connections = []
    working = SimpleNamespace(init_transactions=connections.append)
    own = checkpointer(SimpleNamespace(init_transactions=fails_in_a_callback), working)
    with pytest.raises(KafkaUnavailableError, match="cannot begin transactions: fenced"):
        own.connect()
    own.connect()
    assert len(connections) == 1


def test_a_fatal_error_in_a_transaction_leaves_it_in_doubt():
    own = checkpointer(
        SimpleNamespace(init_transactions=lambda _: None, begin_transaction=fails_in_a_callback),
        None,
    )
    with pytest.raises(InDoubtError, match="fenced"):
        own.store([], None)
