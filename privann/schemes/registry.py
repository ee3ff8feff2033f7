"""The mechanisms by name, and reading a scheme's file."""

import inspect
from typing import Any

from privann.schemes.base import FORMAT, FORMAT_VERSION, Scheme
from privann.schemes.hashing import HASH_VERSION
from privann.schemes.minhash import MinHash
from privann.schemes.noisy_minhash import NoisyMinHash
from privann.schemes.rr_bloom import RRBloom
from privann.schemes.rr_minhash import RRMinHash
from privann.support import checks
from privann.support.errors import BadValueError, located, quoted
from privann.support.files import PathLike, marked_encoding, reading
from privann.support.limits import MAX_SCHEME_BYTES
from privann.support.strict_json import parse_json

MECHANISMS: dict[str, type[Scheme]] = {
    kind.mechanism: kind for kind in (RRMinHash, NoisyMinHash, MinHash, RRBloom)
}

_NOT_A_SCHEME = "not a privann scheme file{}; make one with `privann init` or scheme.save(path)"


def mechanism_named(name: object) -> type[Scheme]:
    return MECHANISMS[checks.choice("mechanism", name, MECHANISMS)]


def keywords_of(kind: type[Scheme]) -> dict[str, bool]:
    """The keywords that a mechanism takes, and whether each is required."""
    return {name: p.default is p.empty for name, p in inspect.signature(kind).parameters.items()}


def private_mechanisms() -> list[type[Scheme]]:
    """Those that take a budget."""
    return [kind for kind in MECHANISMS.values() if "epsilon" in keywords_of(kind)]


def load_scheme(path: PathLike) -> Scheme:
    """Read a scheme, and check that its stored noise gives its stated guarantee."""
    with reading(path) as file, located(path):
        return parse_scheme(file.read(MAX_SCHEME_BYTES + 1))


def parse_scheme(content: bytes) -> Scheme:
    fields = _fields_in(content)
    for name, newest in (("version", FORMAT_VERSION), ("hash_version", HASH_VERSION)):
        if checks.integer(name, fields.get(name), 1) > newest:
            raise BadValueError(
                f"the scheme has {name} {quoted(fields[name])}, newer than the {newest} that this "
                f"release reads; upgrade privann"
            )
    kind = mechanism_named(fields.get("mechanism"))
    for name in (*kind._PARAMETERS, *kind._CALIBRATED, "private", "fingerprint"):
        if fields.get(name) is None:
            raise BadValueError(f"the scheme lacks the field {quoted(name)}; get a complete copy")
    scheme = kind._restore(
        {name: fields[name] for name in kind._PARAMETERS},
        {name: fields[name] for name in kind._CALIBRATED},
    )
    expected = {**scheme._fields(), "fingerprint": scheme.fingerprint}
    if unknown := sorted(fields.keys() - expected.keys()):
        raise BadValueError(f"the scheme has the unknown field {quoted(unknown[0])}; remove it")
    if fields != expected:
        raise BadValueError(
            "the scheme does not match its fingerprint, so it was edited or damaged; get a fresh "
            "copy, or make a new scheme with `privann init`"
        )
    return scheme


def _fields_in(content: bytes) -> dict[str, Any]:
    if len(content) > MAX_SCHEME_BYTES:
        raise BadValueError(
            _NOT_A_SCHEME.format(f" (over the limit of {MAX_SCHEME_BYTES:,} bytes)")
        )
    try:
        fields = parse_json(content.decode(marked_encoding(content) or "utf-8"))
    except UnicodeError:
        raise BadValueError(_NOT_A_SCHEME.format(" (it is not text)")) from None
    except BadValueError as error:
        raise BadValueError(_NOT_A_SCHEME.format(f": {error}")) from None
    if not isinstance(fields, dict) or fields.get("format") != FORMAT:
        raise BadValueError(_NOT_A_SCHEME.format(""))
    return fields
