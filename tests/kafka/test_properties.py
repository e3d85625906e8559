"""Settings in `kafka.client` that do not suit what the service sets itself."""

import pytest

from monitor.config import Kafka
from monitor.errors import ConfigError
from monitor.kafka.clients import Clients, close_all
from monitor.service.ledger.transactions import Checkpointer


def open_every_kind(client):
    """With no brokers to reach. librdkafka checks the properties as it makes a client."""
    clients = Clients(Kafka(topics=["t"], client={"bootstrap.servers": ""} | client))
    clients.admin()
    clients.producer(max_in_flight=1, message_timeout_ms=30_000)
    Checkpointer(clients)
    close_all([clients.reader(if_out_of_range="error"), clients.member()])


@pytest.mark.parametrize(
    "client",
    [
        {"socket.timeout.ms": 60_000},
        {"socket.timeout.ms": 60_000, "transaction.timeout.ms": 5000},
        {"message.timeout.ms": 120_000},
        {"delivery.timeout.ms": 120_000},
        {"linger.ms": 30_000},
        {"queue.buffering.max.ms": 20_000.5},
        {"reconnect.backoff.ms": 5000},
        {"enable.idempotence": False},
        {"max.in.flight": 10},
        {"max.in.flight.requests.per.connection": 10},
        {"retries": 0},
        {"message.send.max.retries": 0},
        {"queuing.strategy": "lifo"},
        {"queue.buffering.backpressure.threshold": 10},
        {"acks": 1, "request.required.acks": 1},
        {"receive.message.max.bytes": 1_000_000},
        {"receive.message.max.bytes": 10_000_000},
        {"fetch.max.bytes": 500_000},
        {"message.max.bytes": 10_000_000},
        {"group.protocol": "CONSUMER"},
    ],
    ids=str,
)
def test_a_setting_is_not_refused_over_one_that_the_user_never_made(client):
    open_every_kind(client)


@pytest.mark.parametrize(
    ("client", "named"),
    [
        ({"socket.timeout.ms": "soon"}, "socket.timeout.ms"),
        ({"batch.size": -1}, "batch.size"),
        ({"reconnect.backoff.ms": 500, "reconnect.backoff.max.ms": 100}, "reconnect.backoff.ms"),
    ],
)
def test_a_setting_that_is_wrong_in_itself_is_refused(client, named):
    with pytest.raises(ConfigError, match=named):
        open_every_kind(client)
