"""Finds out whether a function reduces over all its points, as ``np.linalg.norm(x)`` does.

Values alone cannot tell: ``norm(x) < 0.1`` is false for a batch, and for nearly every single point.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np


def reduces_over_points(function: Callable[[np.ndarray], Any], points: np.ndarray) -> bool:
    """``points`` has more rows than columns, so that their number marks the point axis."""
    reductions = []

    class Watched(np.ndarray):
        def __array_ufunc__(self, ufunc: Any, method: str, *args: Any, **options: Any) -> Any:
            return observe(getattr(ufunc, method), args, options)

        def __array_function__(self, operation: Any, _: Any, args: Any, options: Any) -> Any:
            return observe(operation, args, options)

    def plain(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return type(value)(map(plain, value))
        return np.asarray(value) if isinstance(value, Watched) else value

    def observe(operation: Any, args: Any, options: Any) -> Any:
        result = operation(*plain(args), **{key: plain(value) for key, value in options.items()})
        if not isinstance(result, np.ndarray | np.generic):
            return result
        if result.size % len(points):
            reductions.append(operation)
            return result
        return result.view(Watched)

    with suppress(Exception), np.errstate(all="ignore"):  # a function may insist on a plain array
        function(points.copy().view(Watched))
    return bool(reductions)
