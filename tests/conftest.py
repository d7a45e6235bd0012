import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# The matrices are tiny: BLAS threads would only spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    for item in items:
        # Below tests/, or below streamfit/ for a docstring's example.
        folders = item.path.relative_to(Path(__file__).parents[1]).parts[1:]
        fixtures = getattr(item, "fixturenames", ())
        # One worker runs all the tests that need a broker, and one each top folder's, which share kernels.
        needs_broker = "broker" in fixtures or "kafka" in folders
        item.add_marker(pytest.mark.xdist_group("kafka" if needs_broker else folders[0]))
        # Every other program is asked for through `require`, and a daemon is started by one of these two.
        starts_daemon = any(hasattr(getattr(item, "module", None), name) for name in ("running", "serving"))
        if "require" in fixtures or starts_daemon:
            item.add_marker(pytest.mark.external)


def missing(reason):
    """Skip for want of something, except in CI, where everything must be there."""
    if os.environ.get("CI") == "true":
        pytest.fail(reason)
    pytest.skip(reason)


@pytest.fixture(scope="session")
def require():
    def check(found, reason):
        if not found:
            missing(reason)
        return found

    return check


@pytest.fixture(scope="session")
def data_dir():
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("STREAMFIT_TEST_DATA", default))
    if not (folder / "SOURCES.md").exists():
        missing(f"no test data in {folder}; set STREAMFIT_TEST_DATA")
    return folder


@pytest.fixture(scope="session")
def broker(require, tmp_path_factory):
    """One Kafka broker for all tests. Each uses topics of its own, and leaves it running."""
    from brokers import Broker, launcher  # not at the top, since these load the whole daemon

    reason = launcher.lacking()
    require(reason is None, reason)
    with Broker(tmp_path_factory.mktemp("kafka")) as started:
        yield started


@pytest.fixture
def cluster(broker):
    from clusters import Cluster

    return Cluster(broker)
