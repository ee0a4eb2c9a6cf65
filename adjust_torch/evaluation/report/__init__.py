"""One HTML page that holds everything about a result. It loads nothing, and reads well without its script."""

from adjust_torch.evaluation.report.page import render_report

__all__ = ["render_report"]
