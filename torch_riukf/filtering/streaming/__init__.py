"""The parts of `Stream`: one step on live data, and the history of recent samples."""
