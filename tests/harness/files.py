"""Reading folders that a running daemon writes to."""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path


def texts_of(paths: Iterable[Path]) -> dict[Path, str]:
    """Of those that are files. One that is being replaced may be gone by the time it is read."""
    texts = {}
    for path in paths:
        with suppress(FileNotFoundError):
            if path.is_file():
                texts[path] = path.read_text(errors="replace")
    return texts


def holding(paths: Iterable[Path], *secrets: str) -> list[Path]:
    return [path for path, text in texts_of(paths).items() if any(it in text for it in secrets)]
