"""Reading named columns from a file of any kind. Nothing here knows of IMUs or tracks."""
