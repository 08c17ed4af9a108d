"""The steps that move missing levels, and several holes of a row at once."""
