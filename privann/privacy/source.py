"""The only source of noise."""

import hashlib
import os
from typing import Self

import numpy as np
from numpy.typing import NDArray

WORD_VALUES = 1 << 32


class NoiseSource:
    """The key stream of AES-256 in counter mode, as uniform 32-bit words.

    Each source has a key of its own from the operating system and lives for one block of one call,
    so no state can be shared through a fork, a thread or a pickle.
    """

    def __init__(self, key: bytes | None = None) -> None:
        from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

        cipher = algorithms.AES256(os.urandom(32) if key is None else key)
        self._stream = Cipher(cipher, modes.CTR(bytes(16))).encryptor()

    @classmethod
    def insecure(cls, seed: int, block: int) -> Self:
        """A repeatable source. Whoever knows ``seed`` can subtract its noise."""
        return cls(hashlib.sha256(f"privann insecure noise {seed} {block}".encode()).digest())

    def words(self, count: int) -> NDArray[np.uint32]:
        # update_into asks for a spare cipher block at the end.
        output = np.empty(4 * count + 16, np.uint8)
        self._stream.update_into(np.zeros(4 * count, np.uint8).data, output.data)
        return output[: 4 * count].view("<u4")
