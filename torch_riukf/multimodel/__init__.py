"""Several models at once: the interacting multiple model filter, as a composition of cells.

mixture    one Gaussian for several, and probabilities as logarithms
chain      the transition matrix and the first probabilities, as the user gives them
weighing   what a step's measurements say about the modes
switching  one step of the filter, from the steps of the cells
cell       the public class and its checks
"""
