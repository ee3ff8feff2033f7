"""Loading every shard for the first time."""

from privann.cluster import shard
from privann.cluster.keeper import Keeper
from privann.schemes.scheme import Scheme, mechanism_of, require_same, require_scheme
from privann.schemes.scheme_file import parse_scheme
from privann.storage.files import is_reports
from privann.support.errors import located


def open_shards(keeper: Keeper, scheme: Scheme | None) -> tuple[Scheme, list[shard.Summary]]:
    """Load every shard, and check that all have one scheme."""
    paths = [source.path for source in keeper.sources]
    reports = [number for number, path in enumerate(paths) if is_reports(path)]
    if scheme is not None:
        expected, what = require_scheme(scheme), "its sketches"
    else:
        expected, what = None, f"its sketches, compared with those of {paths[0]},"
        if reports:
            expected = _scheme_of(keeper.ask(shard.summary, [0])[0])
    for number in reports:
        keeper.amend(number, scheme=expected)
    summaries = keeper.ask(shard.summary)
    expected = expected or _scheme_of(summaries[0])
    for number, summary in enumerate(summaries):
        if summary.scheme_json != mechanism_of(expected).to_json():
            with located(paths[number]):
                require_same(expected, _scheme_of(summary), what)
        keeper.amend(number, digest=summary.digest)
    return expected, summaries


def _scheme_of(summary: shard.Summary) -> Scheme:
    # Parsed, not unpickled, so that the caller gets the warnings that the worker got.
    return parse_scheme(summary.scheme_json.encode())
