"""Solvers: functions from sinograms, a projector and a dictionary to one `Result`."""

from adjust_torch.solvers.monitor import Callback, State, Status
from adjust_torch.solvers.registry import reconstruct, solver_names, solver_options
from adjust_torch.solvers.result import Confidence, Result

__all__ = [
    "Callback",
    "Confidence",
    "Result",
    "State",
    "Status",
    "reconstruct",
    "solver_names",
    "solver_options",
]
