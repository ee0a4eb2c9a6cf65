import pytest
import torch

from adjust_torch.devices import resolve_device
from adjust_torch.errors import InputError


def pretend_gpus(monkeypatch, count):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: count > 0)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: count)
    monkeypatch.setattr(torch.cuda, "current_device", lambda: count - 1)


@pytest.mark.parametrize(
    ("gpus", "name", "expected"),
    [
        (0, "auto", "cpu"),
        (2, "auto", "cuda:1"),
        (2, "cpu", "cpu"),
        (2, "cuda", "cuda:1"),
        (2, "cuda:0", "cuda:0"),
    ],
)
def test_names(monkeypatch, gpus, name, expected):
    pretend_gpus(monkeypatch, gpus)
    assert resolve_device(name) == torch.device(expected)


@pytest.mark.parametrize(
    ("gpus", "name", "message"),
    [
        (0, "cuda", "device=cpu"),
        (2, "cuda:2", "last GPU is cuda:1"),
        (1, "gpu", "choose auto"),
        (1, "cuda:x", "Unknown"),
    ],
)
def test_errors(monkeypatch, gpus, name, message):
    pretend_gpus(monkeypatch, gpus)
    with pytest.raises(InputError, match=message):
        resolve_device(name)
