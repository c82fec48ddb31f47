"""Checks of the user's arguments and functions, made once before a run."""
