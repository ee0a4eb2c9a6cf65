import os
from pathlib import Path

import numpy as np
import pytest
import torch
from packaging.version import Version


@pytest.fixture(scope="session")
def reference_data():
    """The folder of other people's data; tests that need it skip without it."""
    folder = os.environ.get("ADJUST_REFERENCE_DATA")
    if not folder:
        pytest.skip("ADJUST_REFERENCE_DATA is not set, so the outside data cannot be read")
    return Path(folder)


@pytest.fixture(scope="session")
def triton_interpreter():
    """The environment of a process in which Triton's kernels run on the CPU."""
    if Version(pytest.importorskip("triton").__version__) < Version("3.9") and Version(
        np.__version__
    ) >= Version("2.4"):
        pytest.skip("Triton's interpreter needs Triton 3.9 or NumPy before 2.4")
    return os.environ | {"TRITON_INTERPRET": "1"}


def pytest_configure(config):
    """Workers share the cores, so each of them, and whatever it starts, takes one thread."""
    if hasattr(config, "workerinput"):
        os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
        torch.set_num_threads(1)


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("needs a GPU")
