"""How each ATen operation becomes part of a program."""
