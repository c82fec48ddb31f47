"""Reads named columns from a file of any kind. Nothing here knows of IMUs or tracks.

Start at `reader.read_table`, which returns a `table.Table`. `csv/` reads delimited text, and each
other kind of file has a module of its name. `numbers` and `times` convert the cells of all kinds.
This package is not public API.
"""
