import subprocess
import sys

import numpy as np
import pytest
import torch

from adjust_torch.errors import InputError
from adjust_torch.io.scan.options import DataOptions, GeometryOptions, make_options
from adjust_torch.pipeline.settings import DetectorSettings, Method, Resources
from adjust_torch.solvers.methods.adjust import Options


def test_values_as_python_users_have_them():
    options = Options(max_iterations=np.int64(3), tolerance=np.float32(0.5), materials=("Fe",), sum_bound=2)
    assert (options.max_iterations, options.materials, options.sum_bound) == (3, ("Fe",), 2)
    assert DataOptions(frame=np.array([4, 5]), reverse=1, rings=np.True_, angle_range=torch.arange(2)).reverse
    geometry = GeometryOptions(source_origin=np.array([[80]]), tilt="0.5", centre="auto", shape=(3, 4))
    assert (geometry.source_origin, geometry.tilt, geometry.centre, geometry.shape) == (
        80,
        0.5,
        "auto",
        (3, 4),
    )


@pytest.mark.parametrize(
    ("kind", "values", "message"),
    [
        (Options, {"max_iterations": 2.0}, "max_iterations must be a whole number >= 0, not 2.0."),
        (Options, {"max_iterations": True}, "max_iterations must be a whole number >= 0, not True."),
        (Options, {"tolerance": np.float32("nan")}, "tolerance must be a number >= 0"),
        (Options, {"tolerance": True}, "tolerance must be a number >= 0"),
        (Options, {"sum_bound": -1}, "sum_bound must be a number >= 0 or auto or None, not -1."),
        (Options, {"materials": "Fe"}, "materials must be a list, each item text or None"),
        (Resources, {"overwrite": "no"}, "overwrite must be true or false, not 'no'."),
        (Resources, {"memory_gb": float("inf")}, "memory_gb must be a positive number or null"),
        (Method, {"n_materials": "phantm"}, "Did you mean 'phantom'?"),
        (DetectorSettings, {"energies": [5, 6, 7]}, "detector.energies must be a list of keV such as [5,35]"),
        (DataOptions, {"reverse": "no"}, "data.reverse must be true or false, not 'no'."),
        (DataOptions, {"reverse": np.ones((9, 9))}, "data.reverse must be true or false"),
        (DataOptions, {"signal": "count"}, "Did you mean 'counts'?"),
        (DataOptions, {"frame": [4, 0]}, "data.frame must be [rows,columns] in whole pixels"),
        (DataOptions, {"dataset": []}, "data.dataset must be the name of an array"),
        (DataOptions, {"energy_range": [1, np.inf]}, "data.energy_range must be 2 finite numbers"),
        (GeometryOptions, {"source_origin": 0}, "geometry.source_origin must be a positive number"),
        (GeometryOptions, {"pixel_size": [1, -1]}, "geometry.pixel_size must be 1, 2 or 3 positive numbers"),
        (GeometryOptions, {"detector_spacing": [1] * 3}, "geometry.detector_spacing must be 1 or 2 positive"),
    ],
)
def test_a_wrong_value_gets_one_line(kind, values, message):
    with pytest.raises(InputError) as caught:
        kind(**values)
    assert message in str(caught.value) and "\n" not in str(caught.value)


def test_an_unknown_option_is_refused_even_if_it_is_null():
    with pytest.raises(InputError, match="There is no option data.rebinn.*Did you mean 'rebin'"):
        make_options(DataOptions, {"rebinn": None})


def test_help_waits_for_no_large_library():
    code = (
        "import sys, adjust_torch.run as r; r.help_text(); print(*{'pydantic', 'numpy'} & set(sys.modules))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout.strip() == b""
