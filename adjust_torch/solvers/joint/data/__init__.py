"""What the measurements say: their noise, and their reduction from channels to maps."""
