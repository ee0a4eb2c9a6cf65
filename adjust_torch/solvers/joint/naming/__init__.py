"""The first stage: which entries of the dictionary the scan holds, and what it says of its scanner."""
