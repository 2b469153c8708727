"""Users' tables, read into one tidy form."""
