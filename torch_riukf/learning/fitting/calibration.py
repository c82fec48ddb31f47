"""The search for the one factor on all noise that gives forecasts a NEES of 1.

A trial is a pair: the logarithm of the factor on the standard deviations, and that of the NEES.
"""

Trial = tuple[float, float]

_MAX_TRIALS, _TOLERANCE = 5, 0.1


def next_shift(trials: list[Trial]) -> float:
    """Choose the next factor by the secant method, through the two best trials."""
    (shift, error), *others = sorted(trials, key=lambda trial: abs(trial[1]))
    slope = -2.0  # which is exact for a linear model
    if others and others[0][0] != shift:
        slope = min((error - others[0][1]) / (shift - others[0][0]), -1.0)
    return shift - error / slope


def is_done(trials: list[Trial]) -> bool:
    return len(trials) >= _MAX_TRIALS or not abs(trials[-1][1]) > _TOLERANCE
