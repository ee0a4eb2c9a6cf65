"""Pages about a result and about a calibration. Each is one HTML file that loads nothing from elsewhere."""

from adjust_torch.evaluation.report.calibration import render_calibration
from adjust_torch.evaluation.report.page import render_report

__all__ = ["render_calibration", "render_report"]
