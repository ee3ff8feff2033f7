"""Nearest-neighbour search over private sets, with local differential privacy.

The names below, and those that ``privann.evaluation`` and ``privann.cluster`` export, are the
public interface. Each is imported on first use: a device that sketches loads no FAISS and no h5py.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from privann.evaluation.planner import plan
    from privann.privacy.guarantee import Guarantee
    from privann.readers import read_sets
    from privann.schemes.base import Scheme
    from privann.schemes.minhash import MinHash
    from privann.schemes.noisy_minhash import NoisyMinHash
    from privann.schemes.registry import load_scheme
    from privann.schemes.rr_bloom import RRBloom
    from privann.schemes.rr_minhash import RRMinHash
    from privann.schemes.sketches import Sketches
    from privann.search.index import Index
    from privann.search.neighbors import Neighbors
    from privann.sets.batch import Sets
    from privann.storage.files import load_sketches, save_sketches
    from privann.support.errors import PrivacyWarning, PrivannError

_HOMES = {
    "Guarantee": "privacy.guarantee",
    "Index": "search.index",
    "MinHash": "schemes.minhash",
    "Neighbors": "search.neighbors",
    "NoisyMinHash": "schemes.noisy_minhash",
    "PrivacyWarning": "support.errors",
    "PrivannError": "support.errors",
    "RRBloom": "schemes.rr_bloom",
    "RRMinHash": "schemes.rr_minhash",
    "Scheme": "schemes.base",
    "Sets": "sets.batch",
    "Sketches": "schemes.sketches",
    "load_scheme": "schemes.registry",
    "load_sketches": "storage.files",
    "plan": "evaluation.planner",
    "read_sets": "readers",
    "save_sketches": "storage.files",
}

__all__ = [
    "Guarantee",
    "Index",
    "MinHash",
    "Neighbors",
    "NoisyMinHash",
    "PrivacyWarning",
    "PrivannError",
    "RRBloom",
    "RRMinHash",
    "Scheme",
    "Sets",
    "Sketches",
    "load_scheme",
    "load_sketches",
    "plan",
    "read_sets",
    "save_sketches",
]


def __getattr__(name: str) -> Any:
    if name in ("cluster", "evaluation"):
        return import_module(f"privann.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'privann' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"privann.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__", "cluster", "evaluation"]
