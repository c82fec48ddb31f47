"""The filter's mathematics, in the order of the paper."""
