"""Checks on arguments and on the size of a request."""

import difflib
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nsgp.errors import TooLargeError
from nsgp.machine import cgroups

Array = NDArray[Any]


def whole_number(value: Any, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def probability(value: float, name: str) -> float:
    if not 0 < value < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, not {value!r}")
    return float(value)


def float_array(values: ArrayLike, name: str, shape: tuple[int, ...] | None = None) -> Array:
    """Return contiguous doubles, copying only if need be."""
    try:
        if np.iscomplexobj(values):
            raise TypeError("they are complex")
        array = np.asarray(values, dtype=float, order="C")
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold real numbers: {error}") from None
    if shape is not None and array.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, not {array.shape}")
    return array if array.flags.aligned else array.copy()


def coordinate_array(coords: ArrayLike, name: str = "coords") -> Array:
    """Return finite coordinates of shape (n, d); a vector is one dimension."""
    array = float_array(coords, name)
    if array.ndim == 1:
        array = array[:, None]
    if array.ndim != 2 or 0 in array.shape:
        raise ValueError(f"{name} must have shape (n, d) with n, d >= 1, not {array.shape}")
    require_rows(np.isfinite(array).all(axis=1), f"{name} must be finite")
    return array


def _label(label: Any) -> str:
    return f"({', '.join(map(str, label))})" if isinstance(label, tuple) else str(label)


def list_rows(bad: Array, labels: Any = None) -> str:
    """Name the first few true entries of a mask, by label if there are labels."""
    rows = np.flatnonzero(bad)
    shown = ", ".join(_label(row if labels is None else labels[row]) for row in rows[:5])
    more = f" and {len(rows) - 5:,} more" if len(rows) > 5 else ""
    return f"row{'s' * (len(rows) > 1)} {shown}{more}"


def require_rows(good: Any, message: str, labels: Any = None, advice: str = "") -> None:
    if not good.all():
        raise ValueError(f"{message}; see {list_rows(~good, labels)}{advice and '. '}{advice}")


def suggest(name: Any, known: Iterable[Any]) -> str:
    """A sentence offering near matches, or else what there is."""
    names = {str(item).lower(): str(item) for item in known}
    close = difflib.get_close_matches(str(name).lower(), names, n=3)
    if close:
        return f"Did you mean {' or '.join(repr(names[item]) for item in close)}?"
    shown = [repr(item) for item in names.values()]
    return f"Available: {', '.join(shown[:20]) or 'none'}{', ...' * (len(shown) > 20)}."


def memory_limit() -> int:
    """Bytes of physical memory, or a container's or a batch job's limit if that is lower."""
    import psutil

    total = psutil.virtual_memory().total
    return min(total, cgroups.memory_limit() or total)


def require_memory(doubles: float, what: str, alternative: str) -> None:
    """Raise `TooLargeError` for a request above 70% of the memory that this process may use.

    That is the machine's, or a container's or a batch job's limit. Up to 100 MB is always allowed.

    Args:
        doubles: The size of the request, in numbers of 8 bytes.
        what: The message's subject, such as "A dense factor of 90,000 sites".
        alternative: A sentence that says what to do instead.
    """
    size = 8.0 * doubles
    if size > 1e8 and size > 0.7 * (limit := memory_limit()):
        raise TooLargeError(
            f"{what} needs about {size / 1e9:,.1f} GB of memory, and this process may use "
            f"{limit / 1e9:,.1f} GB. {alternative}"
        )


def seed_sequence(seed: Any) -> np.random.SeedSequence:
    if isinstance(seed, np.random.Generator):
        return np.random.SeedSequence(seed.integers(2**63, size=2).tolist())
    if isinstance(seed, np.random.SeedSequence):
        return np.random.SeedSequence(seed.generate_state(4).tolist())
    return np.random.SeedSequence(None if seed is None else whole_number(seed, "seed", 0))
