"""A graph as a program of scalars and loops, in the order and the memory layout that it runs in."""
