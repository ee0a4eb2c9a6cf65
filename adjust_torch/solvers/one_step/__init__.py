"""The parts that the five one-step methods share."""
