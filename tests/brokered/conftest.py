import pytest
from brokers import Broker, launcher
from clusters import Cluster


@pytest.fixture(scope="session")
def broker(require, tmp_path_factory):
    """One broker for all tests. Each uses topics of its own, and leaves it running."""
    reason = launcher.lacking()
    require(reason is None, reason)
    with Broker(tmp_path_factory.mktemp("kafka")) as started:
        yield started


@pytest.fixture
def cluster(broker):
    return Cluster(broker)
