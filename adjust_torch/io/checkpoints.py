"""A solver's state on disk, tied to the inputs that it came from. Plain arrays: nothing is pickled."""

import hashlib
import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from adjust_torch.errors import InputError
from adjust_torch.physics import Dictionary
from adjust_torch.solvers import State
from adjust_torch.storage import hdf5_file, read_array, write_array, writing

Fingerprint = dict[str, str]

_AFRESH = "Delete it, or set overwrite to true, to start afresh."


def fingerprint(**inputs: Any) -> Fingerprint:
    """A digest of each input: a tensor, or anything that JSON can hold, with tensors and functions in it."""
    return {name: _digest(value) for name, value in inputs.items()}


def dictionary_inputs(dictionary: Dictionary, known: Mapping[str, Tensor] | None = None) -> dict[str, Any]:
    """For `fingerprint`. A scanner and its `known` regions have no keys without one, as in release 0.1.0."""
    inputs: dict[str, Any] = {"dictionary": dictionary.spectra, "response": dictionary.response}
    inputs["names"] = dictionary.names
    if (scanner := dictionary.scanner) is not None:
        inputs |= {"scanner": torch.vstack([scanner.values, scanner.covariance]), "pixels": scanner.pixels}
        inputs["known materials"] = {name: _digest(mask) for name, mask in (known or {}).items()}
    return inputs


def save_checkpoint(path: Path, state: State, inputs: Fingerprint) -> None:
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
    with hdf5_file(path, overwrite=True) as file:
        file.attrs.update(inputs=json.dumps(inputs), count=len(state))
        for index, (name, tensor) in enumerate(state.items()):
            dataset = write_array(file, str(index), tensor.numpy(force=True))
            dataset.attrs.update(name=name, on_host=tensor.device.type == "cpu")


def load_checkpoint(path: Path, inputs: Fingerprint, device: torch.device) -> State:
    """The state to pass to `reconstruct(..., resume=state)`, if it was saved for the same `inputs`."""
    import h5py

    try:
        with h5py.File(path, "r") as file:
            saved = json.loads(file.attrs["inputs"])
            if changed := [name for name in inputs if saved.get(name) != inputs[name]]:
                raise InputError(
                    f"{path} is the checkpoint of a run that differs in its {', '.join(changed)}. "
                    f"Repeat that run's command to resume it. {_AFRESH}"
                )
            datasets = [file[str(index)] for index in range(file.attrs.get("count", len(file)))]
            stored = [(one.attrs["name"], read_array(one), one.attrs["on_host"]) for one in datasets]
    except (InputError, MemoryError):
        raise
    except Exception:  # HDF5 reports damage with errors of every type.
        raise InputError(f"{path} is damaged or is not a checkpoint. {_AFRESH}") from None
    return {
        name: torch.as_tensor(array, device="cpu" if on_host else device) for name, array, on_host in stored
    }


def _described(value: Any) -> Any:
    """What sets a user's function or module apart, and is the same in another process."""
    if isinstance(value, Tensor):
        return _digest(value.double())
    code = getattr(value, "__code__", None)
    held = value.state_dict() if isinstance(value, torch.nn.Module) else code and code.co_code.hex()
    return [re.sub(r" at 0x\w+", "", repr((value, code and code.co_consts))), held]


def _digest(value: Any) -> str:
    if not isinstance(value, Tensor):
        return hashlib.sha256(json.dumps(value, sort_keys=True, default=_described).encode()).hexdigest()
    digest = hashlib.sha256(f"{value.dtype}{tuple(value.shape)}".encode())
    for part in torch.atleast_2d(value):  # In parts, so that no whole copy is made on the host.
        digest.update(part.contiguous().numpy(force=True).data)
    return digest.hexdigest()
