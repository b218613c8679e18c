import os
import signal

import pytest
from hypothesis import HealthCheck, Phase, settings

from gffs import kernels
from tests.lab import MIB, Case, random_image, skip_without

pytest_plugins = ["tests.quick"]

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    phases=[Phase.explicit, Phase.generate],  # shrinking a seed tells nothing, and takes minutes
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
os.environ["GFFS_CORPUS_MIRROR"] = "file:///dev/null"  # so no test downloads from the public host
# A shell starts a background job with SIGINT ignored, and the commands under test would inherit it.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session", autouse=True)
def folder_for_unpacked_images(tmp_path_factory):
    """Tells `lab.unpacked` its place. The workers of xdist have their folders side by side."""
    base = tmp_path_factory.getbasetemp()
    shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    os.environ["GFFS_TEST_UNPACKED"] = str(shared / "unpacked")


@pytest.fixture(scope="module")
def native():
    skip_without("portable" in kernels.available(), "the C extension")
    return kernels.named("portable")


@pytest.fixture
def case(tmp_path):
    """A sealed image of two whole groups, a short one and a short last sector."""
    return Case.sealed(tmp_path, random_image(tmp_path / "image.dd", 5 * MIB + 300))
