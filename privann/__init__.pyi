from . import cluster as cluster
from . import evaluation as evaluation
from .evaluation.planner import Recommendation as Recommendation
from .evaluation.planner import plan as plan
from .privacy.guarantee import Guarantee as Guarantee
from .readers import read_sets as read_sets
from .schemes.minhash import MinHash as MinHash
from .schemes.noisy_minhash import NoisyMinHash as NoisyMinHash
from .schemes.rr_bloom import RRBloom as RRBloom
from .schemes.rr_minhash import RRMinHash as RRMinHash
from .schemes.scheme import Scheme as Scheme
from .schemes.scheme_file import load_scheme as load_scheme
from .schemes.sketches import Sketches as Sketches
from .search.hubs import Hub as Hub
from .search.hubs import Hubs as Hubs
from .search.index import Index as Index
from .search.neighbors import Found as Found
from .search.neighbors import Neighbors as Neighbors
from .search.request import SearchOptions as SearchOptions
from .search.reranking.shortlist import Shortlist as Shortlist
from .sets.batch import Sets as Sets
from .sets.types import SetsLike as SetsLike
from .storage.files import load_sketches as load_sketches
from .storage.files import save_sketches as save_sketches
from .support.errors import PrivacyWarning as PrivacyWarning
from .support.errors import PrivannError as PrivannError

__version__: str
