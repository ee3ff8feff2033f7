"""From a description to ``Sets``. Nothing here guesses: a row fits the description, or is bad."""
