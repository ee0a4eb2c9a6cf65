import subprocess
import sys

CODE = """
import sys
from adjust_torch.cli.imports import import_torchmetrics

import_torchmetrics()
print("torchmetrics.functional.image" in sys.modules, "scipy.stats" in sys.modules)
import scipy
print(scipy.signal.fftconvolve([1, 2], [1, 1]).round().tolist())
"""


def test_torchmetrics_loads_without_scipys_statistics_and_leaves_scipy_whole():
    printed = subprocess.check_output([sys.executable, "-c", CODE], text=True)
    assert printed.splitlines() == ["True False", "[1.0, 3.0, 2.0]"]
