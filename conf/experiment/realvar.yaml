# @package _global_
training_days: 125
candidates: 64  # sets of parameters tried in each round of the fit
rounds: 8
