"""From files of tracks to episodes."""
