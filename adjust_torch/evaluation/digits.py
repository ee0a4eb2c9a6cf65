"""Numbers as tables and figures show them."""


def three_digits(value: float) -> str:
    """Three significant digits, and no exponent for values such as 7870."""
    return f"{float(f'{value:.3g}'):g}"
