import os
import shutil
import subprocess
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests.support import tshark as tshark_module
from tests.support.processes import Daemons

# The tests start a thousand processes, and each would otherwise compile the source again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

DATA = Path(os.environ.get("SYNCHROD_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))


def pytest_collection_modifyitems(items):
    """The browser's tests mostly wait. At the end of a run they would leave the cores idle."""
    items.sort(key=lambda item: not item.nodeid.startswith("tests/web/"))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome, report.longrepr = "failed", f"CI may skip nothing: {report.longrepr}"
    return report


@pytest.fixture
def data():
    """Other people's recordings, which are read in place."""
    if not DATA.is_dir():
        pytest.skip("the reference recordings are not there (set SYNCHROD_TEST_DATA)")
    return DATA


@pytest.fixture
def needs():
    def check(program):
        if not shutil.which(program):
            pytest.skip(f"{program} is not installed")

    return check


@pytest.fixture
def tshark(needs):
    needs("tshark")
    return tshark_module


@pytest.fixture
def daemons(tmp_path):
    with Daemons(tmp_path) as started:
        yield started


@pytest.fixture
def namespace(needs):
    """The start of a command line that runs in network and mount namespaces of its own."""
    needs("ip")
    line = ["unshare", "--net", "--mount"]
    if not shutil.which("unshare") or subprocess.run([*line, "true"], capture_output=True).returncode:
        pytest.skip("making a namespace takes root")
    return line
