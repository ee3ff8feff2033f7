"""Reading a scheme's file. docs/formats.md specifies it."""

from typing import Any

from privann.schemes.hashing import HASH_VERSION
from privann.schemes.mechanism import FORMAT, FORMAT_VERSION
from privann.schemes.registry import entry_named
from privann.schemes.scheme import Scheme, wrapped
from privann.support import checks
from privann.support.errors import BadValueError, located, quoted
from privann.support.files import PathLike, marked_encoding, reading
from privann.support.limits import MAX_SCHEME_BYTES
from privann.support.strict_json import parse_json

_NOT_A_SCHEME = "not a privann scheme file{}; make one with `privann init` or scheme.save(path)"


def load_scheme(path: PathLike) -> Scheme:
    """Read a scheme, and check that its stored noise gives its stated guarantee.

    Args:
        path: the file that ``scheme.save`` or ``privann init`` wrote.

    Returns:
        The scheme, of the class that wrote it.

    Raises:
        PrivannError: if the file cannot be read, was edited, is of a newer version, or has too
            little noise. One with ``calibration="paper"`` warns of a δ that it misses instead.

    Examples:
        >>> import privann
        >>> privann.RRBloom(epsilon=4, num_bits=128, seed=1).save("scheme.json")
        >>> privann.load_scheme("scheme.json")
        RRBloom(epsilon=4.0, num_bits=128, protected_items=1, seed=1)
    """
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
    public, kind = entry_named(fields.get("mechanism"))
    for name in (*kind.parameters, *kind.calibrated, "private", "fingerprint"):
        if fields.get(name) is None:
            raise BadValueError(f"the scheme lacks the field {quoted(name)}; get a complete copy")
    mechanism = kind.restore({name: fields[name] for name in kind.parameters + kind.calibrated})
    expected = {**mechanism.file_fields(), "fingerprint": mechanism.fingerprint}
    if unknown := sorted(fields.keys() - expected.keys()):
        raise BadValueError(f"the scheme has the unknown field {quoted(unknown[0])}; remove it")
    if fields != expected:
        raise BadValueError(
            "the scheme does not match its fingerprint, so it was edited or damaged; get a fresh "
            "copy, or make a new scheme with `privann init`"
        )
    return wrapped(public, mechanism)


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
