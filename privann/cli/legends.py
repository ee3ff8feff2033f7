"""What the columns mean by which ``plan`` and ``bench`` compare mechanisms."""

EXPOSURE_MEANING = (
    "exposure: of ten guesses at a user's items by someone who holds the index and knows other "
    "users' sets, the share that are right. It is a measured lower bound, never a guarantee."
)
ADVANTAGE_OF_MINHASH = (
    "For the MinHash mechanisms it is a mean over seeds: under the published seed, some items are "
    "hidden and others far more exposed."
)
TOP_CUT = (
    "With --top, one changed row of the input swaps an item, which is two items of the guarantee."
)
