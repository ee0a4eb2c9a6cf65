"""Tables of numbers from CSV, TSV, plain text and xlsx, in either orientation."""

from adjust_torch.io.tables.table import Table, read_table

__all__ = ["Table", "read_table"]
