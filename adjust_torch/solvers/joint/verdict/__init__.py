"""How far a result can be trusted: its fit, its doubts and its errors."""
