"""The smallest kernel, to learn whether Triton can build and launch any."""

# ruff: noqa: ANN001, ANN201
# mypy: allow-untyped-defs, allow-incomplete-defs

import triton
import triton.language as tl


@triton.jit
def count_kernel(result_at, BLOCK: tl.constexpr):
    tl.store(result_at + tl.arange(0, BLOCK), tl.arange(0, BLOCK))
