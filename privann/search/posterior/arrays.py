"""The model as the arrays in an index file. docs/posterior.md specifies them."""

import numpy as np

from privann.search.posterior.copula import Copula
from privann.search.posterior.mixtures import MAX_PROFILE_VALUES, PROFILE_RANGE, Ensemble, Singles
from privann.search.posterior.model import Model
from privann.search.posterior.similarities import Similarity
from privann.storage.contents import Arrays
from privann.support.errors import BadValueError, quoted

VERSION = 1

_MAX_COMPONENTS = 256
_MAX_MIXTURES = 64
_MAX_STRENGTHS = 16
_LEAST_STEP = 1 / 64
_SHARE = (2.0**-60, 1.0)
_RANGES = {
    "fills": (2.0**-20, 1 - 2.0**-20),
    "profiles": PROFILE_RANGE,
    "taste_weights": _SHARE,
    "kin_strengths": (0.0, 0.9375),
    "kin_weights": _SHARE,
}


def to_arrays(model: Model) -> Arrays:
    return {
        "version": np.array([VERSION], np.float32),
        "fills": model.ensemble.densities,
        "profiles": model.ensemble.profiles,
        "taste_weights": model.ensemble.weights,
        "kin_strengths": model.copula.strengths,
        "kin_weights": model.copula.weights,
    }


def from_arrays(similarity: Similarity, arrays: Arrays) -> Model:
    _check_version(arrays)
    if odd := sorted(set(arrays) ^ {"version", *_RANGES}):
        raise _damaged(f"{quoted(odd[0])} is {'unknown' if odd[0] in arrays else 'missing'}")
    m, weights, strengths = similarity.num_bits, arrays["taste_weights"], arrays["kin_strengths"]
    if weights.ndim != 2 or not (
        1 <= weights.shape[0] <= _MAX_MIXTURES
        and 1 <= weights.shape[1] <= _MAX_COMPONENTS
        and weights.size * m <= MAX_PROFILE_VALUES
    ):
        raise _damaged(f'"taste_weights" has the shape {weights.shape}, which is out of range')
    if not 2 <= strengths.size <= _MAX_STRENGTHS:
        raise _damaged(f'"kin_strengths" has {strengths.size:,} values, not 2 to {_MAX_STRENGTHS}')

    def checked(name: str, *shape: int) -> Singles:
        array, (low, high) = arrays[name], _RANGES[name]
        if array.shape != shape:
            raise _damaged(f'"{name}" has the shape {array.shape}, not {shape}')
        if not (np.isfinite(array).all() and low <= array.min() and array.max() <= high):
            raise _damaged(f'"{name}" has a value that is not between {low:.7g} and {high:.7g}')
        return np.array(array, np.float32, order="C")

    ensemble = Ensemble(
        checked("fills", m + 1),
        checked("profiles", *weights.shape, m),
        checked("taste_weights", *weights.shape),
    )
    copula = Copula(
        checked("kin_strengths", strengths.size), checked("kin_weights", strengths.size)
    )
    if strengths[0] != 0 or (np.diff(strengths) < _LEAST_STEP).any():
        raise _damaged(f'"kin_strengths" does not rise from 0 in steps of at least {_LEAST_STEP}')
    return Model(similarity, ensemble, copula)


def _check_version(arrays: Arrays) -> None:
    version = arrays.get("version")
    if version is None or version.shape != (1,) or not np.isfinite(version[0]) or version[0] < 1:
        raise _damaged("it has no valid version")
    if version[0] != VERSION:
        raise BadValueError(
            f"the prior has version {version[0]:g}, but this privann reads only version {VERSION}; "
            f"upgrade privann, or fit it again with `privann build --prior`"
        )


def _damaged(cause: str) -> BadValueError:
    return BadValueError(
        f"the prior is damaged or was edited: {cause}; fit it again with `privann build --prior`"
    )
