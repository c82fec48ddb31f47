"""The `staged` back end: the filter's algebra in kernels, and the user's functions between them.

Those functions are never traced. The first step runs on `eager`, and shows what they return. A
later step whose results have another form is finished on `eager` too.

runner.py keeps a model's plans, and step.py runs one step of a plan, forward and backward.
"""
