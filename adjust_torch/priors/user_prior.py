"""The user's own denoiser, made safe to call in each step of the descent."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from adjust_torch.errors import InputError
from adjust_torch.user_code import UserCode, blamed

# No map is this large in any unit, and the squares of larger ones soon overflow.
_LARGEST = 1e12


def prior_code(prior: Any) -> UserCode | None:
    """From a function, a module, an import path, or a mapping with one of those as "name" and its options."""
    if not isinstance(prior, Mapping):
        return None if prior is None else UserCode(prior, "prior", {})
    if "name" not in prior:
        raise InputError(
            "The prior needs a name beside its options, as in {name: my_package.module:function}."
        )
    return UserCode(prior["name"], "prior", {str(key): prior[key] for key in prior if key != "name"})


class UserPrior:
    """Takes the descent's maps to denoised ones, and never waits for the device. `check` does.

    Args:
        folding: `Result.folding`. The denoiser sees the result's maps, with light tissue in the bulk.
    """

    def __init__(self, code: UserCode, folding: Tensor, like: Tensor) -> None:
        self._code, self._denoise = code, code.built()
        self._tissue_shares = folding[:, len(folding) :].to(like)
        self._is_sound = like.new_ones((), dtype=torch.bool)
        self._modules: list[nn.Module] = []
        self._like = like.new_empty(0)
        if isinstance(module := self._denoise, nn.Module):
            if code.is_builder:
                module.to(like.device)
            weights = (one for one in (*module.parameters(), *module.buffers()) if one.is_floating_point())
            self._modules, self._like = list(module.modules()), next(weights, self._like)

    @classmethod
    def of(cls, prior: Any, folding: Tensor, like: Tensor) -> "UserPrior | None":
        return None if (code := prior_code(prior)) is None else cls(code, folding, like)

    def __call__(self, modelled: Tensor) -> Tensor:
        maps, tissue = modelled.tensor_split([len(self._tissue_shares)])
        folded = torch.tensordot(self._tissue_shares, tissue, 1)
        title, shape = self._code.title, tuple(maps.shape)
        with self._evaluating(), blamed(f"{title} fails on a tensor of (materials, *grid) = {shape}"):
            returned = self._denoise((maps + folded).to(self._like))
        denoised = self._code.output(returned, maps)
        if denoised.shape != shape:
            raise InputError(
                f"{title} must return the shape it is given, {shape}, not {tuple(denoised.shape)}."
            )
        self._is_sound &= denoised.abs().amax() < _LARGEST
        return torch.cat([(denoised - folded).where(self._is_sound, 0), tissue])

    def check(self) -> None:
        """Call it before the maps are reported or saved."""
        if not self._is_sound:
            raise InputError(
                f"{self._code.title} returned NaN or unbounded values. It must stay finite for noisy maps, "
                "which may be negative or all zero."
            )

    @contextmanager
    def _evaluating(self) -> Iterator[None]:
        """In training mode dropout would never let the steps converge, and batch statistics would change."""
        training = [module for module in self._modules if module.training]
        try:
            for module in training:
                module.training = False
            yield
        finally:
            for module in training:
                module.training = True
