"""Functions and data as users have them, put in the form that a filter takes."""
