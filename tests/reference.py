"""A client in plain Python, written from docs/formats.md and the paper. It uses none of privann."""

import hashlib
import math
import struct
import unicodedata

import xxhash

MASK = 2**64 - 1


def key(item):
    text = unicodedata.normalize("NFC", str(item))
    try:
        if str(int(text)) == text and -(2**63) <= int(text) < 2**63:
            return int(text) & MASK
    except ValueError:
        pass
    return xxhash.xxh64_intdigest(text.encode())


def mix(x):
    x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9 & MASK
    x = (x ^ x >> 27) * 0x94D049BB133111EB & MASK
    return x ^ x >> 31


def seed_words(seed, count):
    stream = hashlib.shake_256(b"privann hash 1" + struct.pack("<Q", seed)).digest(8 * count)
    return struct.unpack(f"<{count}Q", stream)


def scrambled(items, words):
    return [mix(mix(key(item) ^ words[0]) + words[1] & MASK) for item in items]


def min_hash(items, seed, num_hashes, buckets):
    words = seed_words(seed, 2 + 3 * num_hashes)
    symbols, values = [], scrambled(items, words)
    for k in range(num_hashes):
        (b, a), c, salt = divmod(words[2 + 3 * k], 2**32), words[3 + 3 * k], words[4 + 3 * k]
        least = min((a * (x % 2**32) + b * (x >> 32) + c) % 2**32 for x in values)
        symbols.append((mix(least ^ salt) >> 32) * buckets >> 32)
    return symbols


def bloom(items, seed, num_bits):
    chosen = {(x >> 32) * num_bits >> 32 for x in scrambled(items, seed_words(seed, 2))}
    return [int(bit in chosen) for bit in range(num_bits)]


def pack(symbols, buckets):
    width = math.ceil(math.log2(buckets))
    number = sum(symbol << width * k for k, symbol in enumerate(symbols))
    return number.to_bytes(math.ceil(width * len(symbols) / 8), "little")


def fingerprint(fields):
    def spelled(name, value):
        if name in ("epsilon", "delta", "position_epsilon", "noise_scale"):
            return struct.pack(">d", value).hex()
        return {True: "true", False: "false"}[value] if name == "private" else value

    lines = [f"{n}={spelled(n, fields[n])}\n" for n in sorted(fields) if n != "fingerprint"]
    return hashlib.sha256("".join(lines).encode()).hexdigest()[:32]


def ranked(scores_by_id):
    """(id, score) pairs, best first, with the tie rule."""
    return sorted(scores_by_id.items(), key=lambda pair: (-pair[1], mix(key(pair[0]))))
