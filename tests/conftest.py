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
    """A folder's tests share a broker or compiled kernels, so one worker runs them all."""
    for item in items:
        item.add_marker(pytest.mark.xdist_group(item.path.relative_to(Path(__file__).parent).parts[0]))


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
