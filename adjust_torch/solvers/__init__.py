"""Solvers: functions from sinograms, a projector and a dictionary to one `Result`."""

from adjust_torch.result import Confidence, Estimate, Result, Verdict
from adjust_torch.solvers.monitor import Callback, State, Status
from adjust_torch.solvers.registry import reconstruct, solver_names, solver_options

__all__ = [
    "Callback",
    "Confidence",
    "Estimate",
    "Result",
    "State",
    "Status",
    "Verdict",
    "reconstruct",
    "solver_names",
    "solver_options",
]
