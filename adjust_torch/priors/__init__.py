"""Total variation: one operator, in compiled and in tensor form."""
