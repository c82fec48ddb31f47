"""The work of `riukf train`, `riukf predict` and `riukf export`."""
