"""The posterior of a whole sequence: the backward pass, its iteration, and paths from it."""
