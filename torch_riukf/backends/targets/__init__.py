"""Ways to turn a scheduled program into code, and to run it."""
