"""How large a source may be. Each format checks before it takes the memory."""

from movielens_fractal.errors import Error

MAX_ROWS = 200_000_000  # ML-32M has 32 million
MAX_BYTES = 4 << 30  # unpacked; ML-32M has 0.8 GiB


def check_limits(label: str, rows: int = 0, size: int = 0) -> None:
    if rows > MAX_ROWS:
        raise Error(f"{label} has at least {rows:,} rows, over the limit of {MAX_ROWS:,}")
    if size > MAX_BYTES:
        raise Error(f"{label} is over the limit of {MAX_BYTES:,} bytes, unpacked")
