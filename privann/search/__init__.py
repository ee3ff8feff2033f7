"""The index. ``query.search`` is the way of one query, and the place to start reading."""
