"""Protection against numerical problems, and their detection.

nonfinite      keeps NaN and infinity away from the user's model and from other filters
rounding       the variance that counts as rounding error
diagnostics    the status flags of one step
monitor        warnings about problems that build up over many steps
"""
