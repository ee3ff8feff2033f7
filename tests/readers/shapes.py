"""Random sets, written in every shape and saved form without the readers' help."""

import bz2
import csv
import gzip
import io
import json
import lzma
import zipfile
from dataclasses import dataclass, field

import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq

WORDS = [
    "kale",
    "figs",
    "rye",
    "oats",
    "miso",
    "leek",
    "plum",
    "tofu",
    "dill",
    "yam",
    "lime",
    "corn",
    "sage",
    "brie",
    "kelp",
    "nori",
]
NAMES = [
    "ann",
    "bo",
    "cy",
    "dee",
    "eli",
    "flo",
    "gus",
    "hal",
    "ida",
    "jo",
    "kit",
    "lu",
    "max",
    "nia",
    "oz",
    "pia",
]
USER_NAMES = ["user", "userId", "Customer ID", "member_no", "user_id:token", "Listener"]
ITEM_NAMES = ["item", "movieId", "Product", "track_name", "item_id:token", "SKU"]
EXPORTS = [
    ("Name", ["Name", "Artist", "Plays"]),
    ("Name", ["Date", "Name", "Year", "Rating"]),
    ("Title", ["Author", "Title", "Pages"]),
    ("Title", ["Title", "Author"]),
    ("Track Name", ["Artist Name", "Track Name", "msPlayed"]),
    ("Wine", ["Winery", "Wine", "Vintage"]),
    ("Film", ["id", "Film", "Stars"]),
    ("Product", ["Store", "Product", "Price"]),
]


@dataclass
class Case:
    """A table or a JSON value, its true sets, and the options that its owner could supply."""

    content: object
    sets: dict
    known: dict = field(default_factory=dict)
    has_header: bool = True
    is_readable: bool = True
    # Advice that cannot be told to be wrong. docs/inputs.md lists these.
    lookalikes: tuple = ()


def random_sets(draw, kind=None):
    kind = kind or draw.choice(["numbers", "words", "codes", "phrases"])
    size = draw.choice([12, 16, 60])
    catalogue = {
        "numbers": draw.sample(range(10, draw.choice([99, 999, 99_999])), size),
        "words": WORDS,
        "codes": [f"p{n}" for n in draw.sample(range(10, 999), size)],
        "phrases": [f"{a} {b}" for a in WORDS[:4] for b in WORDS[4:8]],
    }[kind]
    count = draw.choice([4, 7, 15, 40])
    ids = draw.sample(range(100_000, 200_000), count)
    if draw.random() < 0.5:
        ids = draw.sample(NAMES, count) if count < 10 else [f"u{n}" for n in ids]
    sizes = [4, 2, *(draw.randint(1, 6) for _ in ids[2:])]
    return {user: draw.sample(catalogue, n) for user, n in zip(ids, sizes, strict=True)}


def padded(rows, filler=""):
    width = max(map(len, rows))
    return [[*row, *[filler] * (width - len(row))] for row in rows]


def numbered(sets):
    return dict(enumerate(sets.values()))


def pairs(draw):
    sets = random_sets(draw)
    header = [draw.choice(USER_NAMES), draw.choice(ITEM_NAMES), "rating"]
    rows = [[user, item, draw.randint(1, 5)] for user, items in sets.items() for item in items]
    draw.shuffle(rows)
    order = draw.sample(range(3), 3) if draw.random() < 0.6 else [0, 1]
    return Case([[row[i] for i in order] for row in [header, *rows]], sets)


def pairs_without_header(draw):
    sets = random_sets(draw)
    width = draw.choice([2, 3])
    rows = [[user, item, draw.randint(1, 5)][:width] for user in sets for item in sets[user]]
    return Case(rows, sets, has_header=False)


def edges(draw):
    nodes = range(draw.choice([6, 30]))
    sets = {node: draw.sample(nodes, draw.randint(2, 4)) for node in nodes}
    header = draw.choice([[], [["source", "target"]], [["FromNodeId", "ToNodeId"]], [["a", "b"]]])
    rows = [[node, other] for node in sets for other in sets[node]]
    return Case(header + rows, sets, has_header=bool(header))


def lines(draw):
    sets = random_sets(draw)
    rows = [[user, *items] for user, items in sets.items()]
    width = max(map(len, rows))
    if draw.random() < 0.5:
        return Case(padded([["user", *(f"item{n}" for n in range(1, width))], *rows]), sets)
    rows = padded(rows) if draw.random() < 0.5 else rows
    return Case(rows, sets, has_header=False, lookalikes=({"layout": "baskets"},))


def baskets(draw):
    sets = numbered(random_sets(draw))
    rows = list(sets.values())
    width = max(map(len, rows))
    is_words = isinstance(rows[0][0], str)
    headers = [[f"Item {n + 1}" for n in range(width)], [f"V{n + 1}" for n in range(width)]]
    if draw.random() < 0.6:
        header = draw.choice([*headers, list(range(width))] if is_words else headers)
        return Case(padded([header, *rows]), sets, lookalikes=({"layout": "lines"},))
    return Case(rows, sets, has_header=False, lookalikes=({"layout": "lines"},))


def baskets_from_pandas(draw):
    sets = numbered(random_sets(draw))
    rows = [[number, *items] for number, items in sets.items()]
    header = ["", *range(max(map(len, rows)) - 1)]
    return Case(padded([header, *rows]), sets, {"user_column": 0})


def counted(draw):
    sets = random_sets(draw)
    if draw.random() < 0.5:
        rows = [[user, len(items), *items] for user, items in sets.items()]
        return Case(rows, sets, has_header=False)
    rows = [[len(items), *items] for items in sets.values()]
    if draw.random() < 0.5:
        return Case(rows, numbered(sets), has_header=False)
    header = ["n", *(f"Product {n}" for n in range(1, max(map(len, rows))))]
    return Case(padded([header, *rows]), numbered(sets))


def padded_with_markers(draw):
    sets = numbered(random_sets(draw))
    rows = padded(list(sets.values()), draw.choice(["NA", "nan", -1, 0]))
    return Case(rows, sets, has_header=False, is_readable=False)


def joined(draw):
    join = draw.choice(["|", ";", ", ", ",", " ", list, tuple, set, json.dumps])
    sets = random_sets(draw, draw.choice(["numbers", "codes"]) if join == " " else None)
    cut = draw.choice([3, 99])
    rows = [(user, items[i : i + cut]) for user, items in sets.items() for i in range(0, 6, cut)]
    rows = [
        [user, join.join(map(str, part)) if isinstance(join, str) else str(join(part))]
        for user, part in rows
        if part
    ]
    header = [draw.choice(USER_NAMES), draw.choice([*ITEM_NAMES, "items", "favourites"])]
    return Case([header, *rows], sets, {"item_column": header[1]})


def matrix(draw):
    sets = random_sets(draw)
    items = list(dict.fromkeys(item for items in sets.values() for item in items))
    yes, no = draw.choice([([1], 0), ([True], False), (["x"], ""), ([1, 2, 5], 0), ([2.5, 4], "")])
    rows = [[draw.choice(yes) if item in sets[user] else no for item in items] for user in sets]
    if yes in ([1], [True]) and draw.random() < 0.3:
        return Case([items, *rows], numbered(sets))
    header = [draw.choice(["user", "id", "", "respondent"]), *items]
    return Case([header, *([user, *row] for user, row in zip(sets, rows, strict=True))], sets)


def own_export(draw):
    column, header = draw.choice(EXPORTS)
    titles = draw.sample([f"{a} {b}".title() for a in WORDS for b in WORDS], draw.choice([3, 40]))

    def cell(name, number):
        if name == column:
            return titles[number]
        if name in ("Date", "id"):
            return f"2024-03-{1 + number // 2:02}" if name == "Date" else 100 + number
        is_text = name in ("Artist", "Artist Name", "Author", "Winery", "Store")
        return f"The {draw.choice(NAMES[:3])}s" if is_text else draw.randint(1990, 1995)

    rows = [[cell(name, number) for name in header] for number in range(len(titles))]
    return Case([header, *rows], {"ann": titles}, {"user": "ann", "item_column": column})


def event_log(draw):
    sets, user, item = (
        random_sets(draw),
        draw.choice([*USER_NAMES, "who"]),
        draw.choice(["ware", "label"]),
    )
    header = [user, "visit", "system", "at", item]
    rows = [
        [
            u,
            f"v{draw.randrange(99)}",
            draw.choice(["os 1|a", "os 2|b"]),
            f"2024-03-0{draw.randint(1, 9)}",
            i,
        ]
        for u in sets
        for i in sets[u] * 2
    ]
    order = draw.sample(range(5), 5)
    known = {"user_column": user, "item_column": item}
    return Case([[row[i] for i in order] for row in [header, *rows]], sets, known)


def own_history(draw):
    items = draw.choice(list(random_sets(draw).values()))
    records = [
        {"system": "os", "apps": ["a", "b"], "label": item, "ms": n}
        for n, item in enumerate(items * 2)
    ]
    return Case(json.dumps(records), {"ann": items}, {"user": "ann", "item_column": "label"})


def notation(draw):
    sets = numbered(random_sets(draw, "numbers"))

    def utilities(items):
        return f"{' '.join(map(str, items))}:{len(items)}:{' '.join('1' for _ in items)}"

    write = draw.choice(
        [
            lambda items: " ".join(
                [draw.choice(["+1", "0"]), *(f"{i}:0.5" for i in sorted(items))]
            ),
            lambda items: " ".join(["3,4", *(f"{i}:1" for i in sorted(items))]),
            lambda items: " ".join(f"{i} -1" for i in items) + " -2",
            utilities,
        ]
    )
    return Case("\n".join(map(write, sets.values())), sets, is_readable=False)


def json_values(draw):
    sets = random_sets(draw)
    user, item = draw.choice(USER_NAMES), draw.choice(ITEM_NAMES)
    records = draw.choice(
        [
            [{"stars": 4.5, user: u, item: i} for u in sets for i in sets[u]],
            [{"id": u, "items": items} for u, items in sets.items()],
            [{item: items, user: u} for u, items in sets.items()],
            [{u: items} for u, items in sets.items()],
        ]
    )
    forms = [json.dumps(value, indent=n) for value in (records, sets) for n in (None, 0, 2)]
    return Case(draw.choice([*forms, *["\n".join(map(json.dumps, records))] * 3]), sets)


SHAPES = [
    pairs,
    pairs_without_header,
    edges,
    lines,
    baskets,
    baskets_from_pandas,
    counted,
    padded_with_markers,
    joined,
    matrix,
    own_export,
    event_log,
    own_history,
    notation,
    json_values,
]


def as_text(rows, separator, line_end="\r\n"):
    text = io.StringIO()
    csv.writer(text, delimiter=separator, lineterminator=line_end).writerows(rows)
    return text.getvalue()


def as_parquet(rows):
    columns = [
        pa.array([None if cell == "" else cell for cell in cells])
        for cells in zip(*rows[1:], strict=True)
    ]
    file = io.BytesIO()
    pq.write_table(pa.table(columns, names=list(map(str, rows[0]))), file, row_group_size=5)
    return file.getvalue()


def as_xlsx(rows):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append([None if cell == "" else cell for cell in row])
    book.save(file)
    return file.getvalue()


def zipped(data, *others):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in ("export/table", *others):
            archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED)
    return file.getvalue()


PACKINGS = {
    "gzip": lambda data: gzip.compress(data, mtime=0),
    "bzip2": bz2.compress,
    "xz": lambda data: lzma.compress(data, preset=0),
    "Zstandard": lambda data: pa.compress(data, "zstd", asbytes=True),
    "zip": zipped,
}


def save(case, path, draw):
    """Write the case at ``path`` in a random one of the forms that can hold it."""
    rows = case.content
    pack = draw.choice([*PACKINGS.values(), *[bytes] * 5])
    encoding = draw.choice(["utf-8", "utf-8", "utf-8-sig", "utf-16"])
    if isinstance(rows, str):
        return path.write_bytes(pack(rows.encode(encoding)))
    separator = draw.choice(",,;\t|")
    is_named = case.has_header and all(isinstance(name, str) and name for name in rows[0])
    is_typed = is_named and "" not in rows[1] + rows[2]
    form = draw.choice(["text"] * 5 + ["xlsx", "parts"] + ["parquet", "parquet parts"] * is_typed)
    if form == "xlsx":
        return path.write_bytes(as_xlsx(rows))

    line_end = draw.choice(["\r\n", "\n", "\r"])

    def write(rows):
        is_parquet = "parquet" in form
        return pack(
            as_parquet(rows) if is_parquet else as_text(rows, separator, line_end).encode(encoding)
        )

    if "parts" not in form:
        return path.write_bytes(write(rows))
    path.mkdir()
    (path / "_SUCCESS").touch()
    (path / "part-2").write_bytes(write(rows[:-1]))
    return (path / "part-10").write_bytes(write(rows[: case.has_header] + rows[-1:]))
