"""Models in continuous time: the integration of a differential equation, and of its noise."""
