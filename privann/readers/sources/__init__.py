"""Files as bytes, text, rows and records: what both steps look through. Nothing here guesses."""
