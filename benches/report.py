"""Rows of a Markdown table: a median, its spread, and whether the target holds."""

import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from math import inf
from statistics import median, quantiles

missed: list[str] = []
# What failed, why, and how often, since the last rows of failures.
_failures: list[tuple[str, str, int]] = []


def figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def spread(values: list[float], unit: str) -> str:
    """The median, then the range of the middle half."""
    middle = f"{figure(median(values))}{unit}"
    if len(values) == 1:
        return middle
    low, _, high = quantiles(values, method="inclusive")
    return f"{middle} ({figure(low)} to {figure(high)})"


def header() -> None:
    print("| measure | credkeep | baseline | result | target | met |")
    print("| --- | --- | --- | --- | --- | --- |")


def _row(measure: str, cells: list[str], result: list[float], target: str, unit: str) -> None:
    sign, bound = target.split()
    met = median(result) >= float(bound) if sign == "≥" else median(result) <= float(bound)
    missed.extend([] if met else [measure])
    cells = [measure, *cells, spread(result, unit), f"{target}{unit}", "yes" if met else "no"]
    print(f"| {' | '.join(cells)} |", flush=True)


def absolute(measure: str, values: list[float], unit: str, target: str) -> None:
    _row(measure, ["", ""], values, target, unit)


def ratio(
    measure: str, own: list[float], base: list[float], unit: str, target: str, invert: bool = False
) -> None:
    """The result is the median of each round's own ratio."""
    pairs = zip(base, own, strict=True) if invert else zip(own, base, strict=True)
    ratios = [a / b if b else inf for a, b in pairs]
    _row(measure, [spread(own, unit), spread(base, unit)], ratios, target, "×")  # noqa: RUF001


def note(measure: str, own: float, unit: str, base: float | None = None) -> None:
    """A figure with no target."""
    baseline = "" if base is None else f"{figure(base)}{unit}"
    print(f"| {measure} | {figure(own)}{unit} | {baseline} | | | |", flush=True)


def failed(what: str, why: str, count: int = 1) -> None:
    if count:
        _failures.append((what, why, count))


@contextmanager
def counting(what: str) -> Iterator[None]:
    """Counts an error as a failure, and goes on after the block."""
    try:
        yield
    except Exception as error:
        said = error.stderr if isinstance(error, subprocess.CalledProcessError) else None
        failed(what, str(said or repr(error)))


def failures() -> None:
    """A row for each thing that has failed, with its first reason."""
    for what in dict.fromkeys(it[0] for it in _failures):
        _, reasons, counts = zip(*(it for it in _failures if it[0] == what), strict=True)
        reason = " ".join(reasons[0].replace("|", "/").split())[:200]
        absolute(f"FAILED: {what} ({reason})", [sum(counts)], "", "≤ 0")
    _failures.clear()
