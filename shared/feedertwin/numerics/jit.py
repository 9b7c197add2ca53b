"""The one place that says how kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

_F = TypeVar("_F", bound=Callable[..., Any])

# Sums may be reordered and fused. NaN and infinity keep their meaning, because divergence is detected through them.
_FAST_MATH = {"contract", "reassoc", "nsz", "arcp"}

# Casts inside kernels. Arithmetic on indices is signed; an unsigned index needs no check for being negative.
signed: Any = np.int64
unsigned: Any = np.uint64


def kernel(function: _F) -> _F:
    """Compile a function of arrays on first use, and keep the machine code on disk.

    Numba's cache watches only the kernel's own file, so a kernel must not call one in another file.
    """
    return cast(_F, numba.njit(cache=True, nogil=True, fastmath=_FAST_MATH, error_model="numpy")(function))
