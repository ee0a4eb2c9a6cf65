"""One module per phantom. Each defines `build(**options) -> Phantom` and is found by its name."""
