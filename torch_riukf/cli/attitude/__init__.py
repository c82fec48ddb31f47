"""The commands `riukf attitude` and `riukf demo`."""
