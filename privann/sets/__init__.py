"""Items and ids as 64-bit keys, batches of sets, and readers for users' files."""
