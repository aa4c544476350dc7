"""Sizes past which input is refused at once. They lie well above what labs bring."""

MAX_ELEMENTS = 65_536
MAX_SENSORS = 256
MAX_BITS = 8
MAX_SLOTS = 4_096
MAX_ROWS = 2_000_000
MAX_FILE_BYTES = 1 << 30
"""Of a table or a plan, and of a channel file once it is expanded."""
MAX_LAB_BYTES = 1 << 20
MAX_CODES = 1 << 29
"""Rows × elements of a readings file."""
