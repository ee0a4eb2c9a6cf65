"""Files that appear whole or not at all."""

from adjust_torch.storage import atomic_path, write_bytes, write_text

__all__ = ["atomic_path", "write_bytes", "write_text"]
