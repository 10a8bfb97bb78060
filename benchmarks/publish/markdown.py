"""Tables and numbers as the manual writes them."""

import math
from collections.abc import Callable, Iterable


def table(heads: list[str], rows: Iterable[list[str]], labels: int = 1) -> str:
    """The first `labels` columns hold words, and are aligned to the left."""
    rule = ["---"] * labels + ["---:"] * (len(heads) - labels)
    lines = [heads, rule, *rows]
    if any(len(line) != len(heads) or not all(line) for line in lines):
        raise ValueError(f"Expected a cell under each of {heads}; a row has a gap.")
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


def number(value: float, digits: int = 2) -> str:
    """Without an exponent, to at least this many significant digits."""
    rounded = float(f"{value:.{digits}g}")
    decimals = digits - 1 - math.floor(math.log10(abs(rounded))) if rounded else 0
    return f"{value:,.{max(decimals, 0)}f}"


def small(value: float) -> str:
    return f"{value:.1e}".replace("e-0", "e-").replace("e+00", "")


def span(values: Iterable[float], form: Callable[[float], str] = number) -> str:
    values = list(values)
    low, high = form(min(values)), form(max(values))
    return low if low == high else f"{low} to {high}"


def percent(share: float) -> str:
    return f"{share:.0%}"


def paragraphs(*parts: str) -> str:
    return "\n\n".join(parts)
