"""The interacting multiple model (IMM) filter, which is composed of cells.

cell                  `IMMCell`, and the checks of its arguments
imm_step              one step of the filter, from the steps of the cells
markov_chain          the transition matrix and the initial probabilities
mode_probabilities    their update by a measurement
mixture               moment matching, and probabilities as logarithms
"""
