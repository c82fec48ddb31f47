"""Running a cell over time: on whole sequences, or on live data."""
