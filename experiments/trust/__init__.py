"""How far results can be trusted: names, probabilities, limits and errors on random scans."""
