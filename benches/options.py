"""What the command line chose, for every part to read."""

from pathlib import Path

# The one that is being measured.
binary = Path()
scale = 1.0


def scaled(count: int, least: int = 1) -> int:
    return max(least, round(count * scale))


def is_static() -> bool:
    """Any other binary names its loader in its first page."""
    with binary.open("rb") as file:
        return b"/ld-" not in file.read(4096)
