"""Which worker keeps which shard: about equally many bytes for each thread."""

from collections.abc import Mapping, Sequence

# A move costs a reading of the file. With 1, shards would trade places over a few bytes.
_WORTH_MOVING = 1.5


def placed(
    sizes: Sequence[int], homes: Sequence[str | None], threads: Mapping[str, int]
) -> list[str]:
    """A worker for each shard. Shards stay at home unless it is gone or clearly overloaded.

    Args:
        sizes: the bytes of each shard.
        homes: the worker that has each shard now, if any.
        threads: the number of threads of each worker that there is; at least one worker.
    """
    kept: dict[str, list[int]] = {worker: [] for worker in sorted(threads)}
    load = dict.fromkeys(kept, 0)

    def put(shard: int, worker: str) -> None:
        kept[worker].append(shard)
        load[worker] += sizes[shard]

    def roomiest(shard: int) -> str:
        return min(kept, key=lambda worker: (load[worker] + sizes[shard]) / threads[worker])

    largest_first = sorted(range(len(sizes)), key=lambda shard: -sizes[shard])
    for shard in largest_first:
        if (home := homes[shard]) is not None and home in kept:
            put(shard, home)
    for shard in largest_first:
        if homes[shard] not in kept:
            put(shard, roomiest(shard))

    while True:
        fullest = max(kept, key=lambda worker: load[worker] / threads[worker])
        for shard in kept[fullest]:
            other = roomiest(shard)
            after = (load[other] + _WORTH_MOVING * sizes[shard]) / threads[other]
            if sizes[shard] and after < load[fullest] / threads[fullest]:
                kept[fullest].remove(shard)
                load[fullest] -= sizes[shard]
                put(shard, other)
                break
        else:
            where = {shard: worker for worker, shards in kept.items() for shard in shards}
            return [where[shard] for shard in range(len(sizes))]
