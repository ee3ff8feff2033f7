"""Base64 for many rows of one length at once.

Each row is filled up with zeros to whole groups of three bytes, so that all can be converted as
one text. The zeros come out as "A", exactly where a single row would have its "=".
"""

import binascii

import numpy as np
from numpy.typing import NDArray

from privann.schemes.codecs import Packed


def encoded_length(row_bytes: int) -> int:
    return -(-row_bytes // 3) * 4


def encode_rows(rows: Packed) -> list[bytes]:
    """Each row in standard base64, with padding."""
    width = encoded_length(rows.shape[1])
    padding = -rows.shape[1] % 3
    filled = np.pad(rows, [(0, 0), (0, padding)])
    encoded = bytearray(binascii.b2a_base64(filled.tobytes(), newline=False))
    np.frombuffer(encoded, np.uint8).reshape(-1, width)[:, width - padding :] = ord("=")
    return np.frombuffer(encoded, f"S{width}").tolist()


def decode_rows(encoded: NDArray[np.uint8], row_bytes: int) -> Packed:
    """The bytes of rows of ``encoded_length(row_bytes)`` characters, which are overwritten.

    Raises:
        ValueError: if any row is not the base64 of that many bytes.
    """
    padding = -row_bytes % 3
    ends = encoded[:, encoded.shape[1] - padding :]
    if (ends != ord("=")).any():
        raise ValueError("the padding is wrong")
    ends[:] = ord("A")
    decoded = np.frombuffer(binascii.a2b_base64(encoded.data, strict_mode=True), np.uint8)
    # Any other "=" leaves too few bytes for this shape.
    return decoded.reshape(len(encoded), row_bytes + padding)[:, :row_bytes].copy()
