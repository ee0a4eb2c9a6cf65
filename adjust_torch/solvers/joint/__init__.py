"""The parts of the default solver: noise, identification, data terms, prior and iteration."""
