from contextlib import nullcontext

import pytest
import torch

from adjust_torch.devices import full_precision, kernels, resolve_device
from adjust_torch.errors import AdjustWarning, InputError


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


@pytest.mark.parametrize(
    ("hip", "capability", "cause"),
    [("6.2", (9, 0), "ROCm"), (None, (6, 1), "6.1, is too old"), (None, (7, 5), "8.0")],
)
def test_auto_passes_over_a_gpu_that_cannot_project(monkeypatch, hip, capability, cause):
    pytest.importorskip("triton")
    pretend_gpus(monkeypatch, 1)
    monkeypatch.setattr(torch.version, "hip", hip)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: capability)
    monkeypatch.setattr(torch.cuda, "get_arch_list", lambda: ["sm_75", "sm_90a", "compute_120"])
    monkeypatch.setattr("adjust_torch.devices.choice.find_spec", lambda _: None)  # As on ARM: no ASTRA.
    monkeypatch.setattr(kernels, "_probe", kernels._probe.__wrapped__)
    with pytest.warns(AdjustWarning, match=cause):
        assert resolve_device("auto").type == "cpu"
    assert resolve_device("cuda").type == "cuda"


def test_triton_without_a_compiler_warns_once_and_is_left_alone(monkeypatch):
    pytest.importorskip("triton")

    def fail(*_, **__):
        raise RuntimeError("Failed to find C compiler.")

    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: (8, 0))
    monkeypatch.setattr(torch, "zeros", lambda *_, **__: None)
    for name, value in {"launch": fail, "_warned": set(), "_probe": kernels._probe.__wrapped__}.items():
        monkeypatch.setattr(kernels, name, value)
    with pytest.warns(AdjustWarning, match="Failed to find C compiler") as caught:
        assert not any(kernels.has_triton(torch.device("cuda", 0)) for _ in range(2))
    assert len(caught) == 1


def test_tf32_is_off_within_full_precision_and_comes_back():
    matmul, before = torch.backends.cuda.matmul, torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("high")
    try:
        with full_precision():
            with full_precision():
                pass
            assert not matmul.allow_tf32
        assert matmul.allow_tf32 and torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision(before)


@pytest.mark.parametrize(
    ("kernel", "fault"),
    [
        (lambda x: (x + 1e-6, 1e-7 + 0 * x), None),
        (lambda x: (x.flip(0), 0 * x), "is 120% off"),
        (lambda x: (x, x * torch.nan), "is nan% off"),
        (lambda x: 1 / 0, r"fails \(ZeroDivisionError"),
    ],
)
def test_a_kernel_is_compared_on_first_use_and_replaced_if_it_is_wrong(monkeypatch, kernel, fault):
    monkeypatch.setattr(kernels, "has_triton", lambda _: True)
    monkeypatch.setattr(kernels, "_is_sound", {})
    x, calls = torch.arange(4.0), []

    def call():
        return kernels.fused_or_plain(
            "a test",
            x.device,
            lambda: calls.append("fused") or kernel(x),
            lambda: calls.append("plain") or (x, 0 * x),
        )

    with pytest.warns(AdjustWarning, match=f"a test {fault}") if fault else nullcontext():
        results = [call(), call()]
    assert calls == ["plain", "fused", "plain" if fault else "fused"]
    torch.testing.assert_close(results, [(x, 0 * x)] * 2)
