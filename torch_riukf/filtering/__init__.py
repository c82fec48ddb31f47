"""Beliefs, models, and the filter over one step or a sequence."""
