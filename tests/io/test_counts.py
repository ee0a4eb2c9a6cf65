import numpy as np
import pytest

from adjust_torch.errors import InputError
from adjust_torch.io.scan import read_counts


def test_slabs_come_as_recorded_with_their_axis_second(tmp_path):
    flat = np.random.default_rng(0).uniform(900, 1100, (3, 2, 1, 7))
    counts = flat * np.array([1, 0.5, 0.1, 0, 0.3])[:, None]
    listed = np.arange(7) == 4
    np.savez(path := tmp_path / "slabs.npz", counts=counts + 20, flat=flat + 20, dark=20, mask=listed)
    slabs = read_counts(path)
    np.testing.assert_allclose(slabs.counts, counts.swapaxes(1, 2) * ~listed, atol=1e-3)
    np.testing.assert_allclose(slabs.flat, flat[:, :, 0], atol=1e-3)
    np.testing.assert_array_equal(slabs.mask, np.broadcast_to(listed, (3, 5, 2, 7)))
    row = read_counts(path, rows=1, flat=1020)
    assert (row.counts.shape, row.flat.tolist()) == ((3, 5, 7), [[1000] * 7] * 3)
    with pytest.raises(InputError, match="counts and a flat field are needed"):
        read_counts(path, signal="attenuation")
