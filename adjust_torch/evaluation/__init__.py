"""Scores, figures and reports of a result."""
