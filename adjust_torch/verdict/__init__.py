"""The test of fit and the errors, for the result of any solver."""
