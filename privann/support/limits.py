"""Limits on what is read, well above real use; docs/formats.md and inputs.md list them."""

MAX_SKETCH_LENGTH = 1 << 16  # hashes or bits
MAX_ID_BYTES = 1 << 10
MAX_ITEM_BYTES = 1 << 16
MAX_LINE_BYTES = 1 << 26  # a line of an input file, which may hold a whole set
MAX_REPORT_BYTES = 1 << 20  # a line of a reports file
MAX_SCHEME_BYTES = 1 << 16
MAX_JSON_DEPTH = 32

# A compressed input may unpack to this many times its size, and any input to the floor.
MAX_EXPANSION = 200
EXPANSION_FLOOR_BYTES = 1 << 26
MAX_DECODER_BYTES = 1 << 28  # the memory that an xz file may ask for
MAX_MARKS_IN_A_ROW = 255  # combining marks in an id or item of an input file
MAX_LINE_CELLS = 1 << 24
MAX_COLUMNS = 1 << 14  # of a table of pairs
MAX_MATRIX_COLUMNS = 1 << 20
MAX_SHEET_ROWS = 1 << 20
