"""Search over sketch files that are spread across a Dask cluster. Needs the extra ``cluster``."""

from privann.cluster.index import ShardedIndex

__all__ = ["ShardedIndex"]
