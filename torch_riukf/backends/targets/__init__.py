"""Code generation: turns a scheduled program into code for a CPU, a GPU or C, and runs it.

`registry.py` picks the target for a device, and `kernels.py` decides whether a kernel is taken from
a cache or built.
"""
