"""Numbers as tables and figures show them."""

import math


def three_digits(value: float) -> str:
    """Three significant digits, and no exponent for values such as 7870."""
    return f"{float(f'{value:.3g}'):g}"


def with_error(mean: float, error: float) -> str:
    """As in "9.87 ± 0.12": two digits of the error, and the mean to the same place."""
    if not 0 < error < math.inf:
        return three_digits(mean) + (" ± ∞" if error == math.inf else "")
    error = float(f"{error:.2g}")
    # An error of 1e-9 says nothing that a reader can use.
    places = min(1 - math.floor(math.log10(error)), 5 - math.floor(math.log10(max(abs(mean), 1e-1))))
    shown = max(places, 0)
    return f"{round(mean, places) + 0.0:.{shown}f} ± {max(round(error, places), 10.0**-places):.{shown}f}"


def raised(text: str) -> str:
    """With the powers of units as superscripts."""
    return text.replace("^2", "²").replace("^3", "³")
