"""A step as a graph of tensor operations, recorded by running it for one filter."""
