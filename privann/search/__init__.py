"""The index: storage in FAISS, two engines that find candidates, and the exact ranking."""
