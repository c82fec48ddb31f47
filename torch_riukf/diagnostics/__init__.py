"""Noticing trouble in a run, and telling the user of it."""
