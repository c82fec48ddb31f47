"""The filter's mathematics, in the order of the paper.

estimate           a mean and a covariance, and how they move on a manifold
joint              the unscented transform: the joint Gaussian of a state and a model's output
prediction         x⁻ and P⁻
correction         x⁺ and P⁺, with the gain K of `unscented/kalman_gain.py`

These extend the paper:

gating             the χ² gate, the heavy-tailed update, and recovery after a rejection
iterated_update    posterior linearisation
smoothing          the Rauch–Tung–Striebel smoother
"""
