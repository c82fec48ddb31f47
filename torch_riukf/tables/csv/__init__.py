"""Reads CSV files, and text tables with any other separator. Start at `reader.read_csv`."""
