import weakref

import torch

from adjust_torch.devices import empty
from adjust_torch.devices.recycling import allocated, recycling


def test_a_block_is_used_again_only_once_every_view_of_it_is_gone():
    with torch.no_grad(), recycling():
        first = empty(torch.zeros(()), 2, 1 << 20).fill_(1)
        address, view = first.data_ptr(), first[1, :10].numpy()
        del first
        second = empty(torch.zeros(()), 2, 1 << 20).fill_(2)
        assert second.data_ptr() != address and (view == 1).all()
        del view
        assert empty(second).data_ptr() == address


def test_nothing_is_kept_afterwards():
    with recycling():
        dropped, held = weakref.ref(allocated(1000).base), allocated(2000)
        assert dropped() is not None
    outlived = weakref.ref(held.base)
    del held
    assert dropped() is None and outlived() is None
