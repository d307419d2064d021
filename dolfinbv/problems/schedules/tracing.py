"""Whether a callable that was written for one time treats each of an array of times by itself.

`np.all([t > a, t < b])` takes an array without complaint, and gives one answer for all of it. No
trial at a few times shows that unless it hits the pulse. So the call itself is traced.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from dolfinbv._checks import Array


class _MixedUpError(Exception):
    """The times were combined with each other, or may be."""


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(map(_plain, value))
    return value.values if isinstance(value, _Traced) else value


class _Traced(NDArrayOperatorsMixin):
    """Values that depend on the times, along their last axis."""

    def __init__(self, values: np.ndarray, escapes: list[Any], is_derived: bool) -> None:
        self.values = values
        self._escapes = escapes
        self._is_derived = is_derived

    def _derived(self, result: Any) -> "_Traced":
        if np.shape(result)[-1:] != self.values.shape[-1:]:
            raise _MixedUpError
        return _Traced(result, self._escapes, True)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or ufunc.signature:
            raise _MixedUpError
        options.pop("out", None)
        return self._derived(ufunc(*_plain(inputs), **options))

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        return self._derived(function(*_plain(arguments), **options))

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        """Let the times go, as into an interpolator. Several results together are a list's."""
        self._escapes += [self] * (self._is_derived and all(self is not s for s in self._escapes))
        if self.values.dtype == bool or len(self._escapes) > 1:
            raise _MixedUpError
        return np.asarray(self.values, dtype)

    def __bool__(self) -> bool:
        raise _MixedUpError

    def __getitem__(self, index: Any) -> "_Traced":
        return self._derived(self.values[index])

    def astype(self, dtype: Any) -> "_Traced":
        """Convert the values."""
        return self._derived(self.values.astype(dtype))


def keeps_times_apart(function: Callable[..., Any], x: Array, times: Array) -> bool:
    """Whether nothing in a call combines the times, or the callable says so."""
    if getattr(function, "takes_many_times", False):
        return True
    try:
        function(x, _Traced(times, [], False))
    except Exception:  # Whatever it cannot do with the stand-in leaves the question open.
        return False
    return True
