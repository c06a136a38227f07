"""Rows of a Markdown table: a median, its spread, and whether the target holds."""

from statistics import median, quantiles

missed: list[str] = []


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
    ratios = [b / a if invert else a / b for a, b in zip(own, base, strict=True)]
    _row(measure, [spread(own, unit), spread(base, unit)], ratios, target, "×")  # noqa: RUF001
