"""Items and ids as 64-bit keys, and batches of sets."""
