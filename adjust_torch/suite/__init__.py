"""A fixed, versioned benchmark for any solver: its scans, its jobs and its table."""
