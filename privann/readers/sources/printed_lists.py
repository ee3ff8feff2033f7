"""How programs print a list into one cell."""

# The word before the bracket in R, Python, NumPy, PyTorch, Scala (and so Spark) and SQL.
CONSTRUCTORS = (
    "c|set|frozenset|list|array|tensor|dict_keys|"
    "List|Set|Seq|Vector|Array|ArraySeq|ArrayBuffer|WrappedArray|ARRAY"
)
# {"a": 5}, Map(a -> 5), [(1, 5), (2, 3)] or [{"id": 1}]: no separator gets the items out of these.
NESTED = (
    r"""(?s)^(\{\s*("[^"]*"\s*:|'[^']*'\s*:|[0-9]+: |[^,]* -> ).*\}|Map\(.* -> .*\)"""
    r"""|(Counter|OrderedDict)\([{[].*\)|[[({]\s*(Row)?[[({][^])}]*[,:=].*[])}]\s*[])}])$"""
)
NESTED_CAUSE = (
    "a cell holds keys with values, or lists within a list; write one user, item and value a line"
)
