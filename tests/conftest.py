import os
import signal

import pytest
from hypothesis import settings

from testbed.broker import Broker
from testbed.cluster import Cluster
from testbed.node import BRIEF_LIFE
from testbed.replica import Replica

settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=40)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def own_broker(tmp_path_factory):
    """A broker that tests may restart, with a TLS and SASL listener."""
    with Broker(tmp_path_factory.mktemp("kafka"), java_options=BRIEF_LIFE) as broker:
        yield broker


@pytest.fixture(scope="session")
def broker_address(request):
    return os.environ.get("ABMONITOR_TEST_BROKER") or request.getfixturevalue("own_broker").address


@pytest.fixture
def cluster(broker_address):
    cluster = Cluster(broker_address)
    yield cluster
    cluster.clean_up()


@pytest.fixture
def own_cluster(own_broker):
    cluster = Cluster(own_broker.address)
    yield cluster
    cluster.clean_up()


@pytest.fixture
def start_replica(tmp_path):
    """Starts `abmonitor run` on a config given as a dict."""
    replicas = []

    def start(config, *arguments, **options):
        replicas.append(Replica(tmp_path, config, *arguments, **options))
        return replicas[-1]

    yield start
    for replica in replicas:
        replica.stop(signal.SIGKILL)
        assert "Traceback" not in replica.log, replica.log
