"""The middle of the compiler: from a traced graph to a scheduled program of scalars and loops.

`lowering.py` evaluates the graph with the `rules/`, on the nodes of `scalars.py` and the arrays of
`arrays.py`. `passes.py` removes dead code, `schedule.py` orders what is left, and `memory.py` lays
it out in memory. Nothing here depends on a target.
"""
