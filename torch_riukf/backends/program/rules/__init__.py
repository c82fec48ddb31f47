"""Lowering rules, which express each ATen operation as nodes of a program."""
