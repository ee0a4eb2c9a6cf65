"""Reading scans and tables, correcting them, and writing results."""
