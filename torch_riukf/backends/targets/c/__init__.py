"""The C target: a program as C99, for one filter, with no heap and no mutable global state."""
