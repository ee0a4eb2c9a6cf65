"""What a user runs to learn whether, and how fast, this package works on their hardware."""
