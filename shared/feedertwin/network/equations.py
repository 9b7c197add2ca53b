"""Kernels for Kirchhoff's laws: g(x, s) = M x + leg currents = 0."""

import math

import numpy as np
from numpy.typing import NDArray

from feedertwin.network.legs import ABOVE, BELOW, C0, C1, C2, CUTOFF, EMF, LOW, MAX, MIN, P_CURVE, POWER, Q_CURVE
from feedertwin.numerics.arrays import Complexes, Floats, Index, Ints
from feedertwin.numerics.jit import kernel
from feedertwin.numerics.lanes import keep_rolled

Regions = NDArray[np.int8]


@kernel
def branch_currents(
    b_start: Index,
    b_column: Index,
    b: Floats,
    y_start: Index,
    y_column: Index,
    y: Complexes,
    target: Index,
    x: Complexes,
    out: Complexes,
) -> None:
    """out += Bᵀ Y B x, with each entry of Bᵀ sent to its `target`: its unknown, or its slot."""
    across = np.empty(len(b_start) - 1, np.complex128)
    for port in range(len(across)):
        real = imaginary = 0.0
        for e in range(b_start[port], b_start[port + 1]):
            keep_rolled(b)
            real += b[e] * x[b_column[e]].real
            imaginary += b[e] * x[b_column[e]].imag
        across[port] = complex(real, imaginary)
    for port in range(len(across)):
        current = 0j
        for e in range(y_start[port], y_start[port + 1]):
            keep_rolled(y)
            current += y[e] * across[y_column[e]]
        for e in range(b_start[port], b_start[port + 1]):
            keep_rolled(b)
            out[target[e]] += complex(b[e] * current.real, b[e] * current.imag)


@kernel
def _admittance(laws: Floats, law: int, at: int, region: int, m: float) -> tuple[float, float]:
    """y(m) = f(m) / m² for the curve that starts at column `at`, and dy/dm / m."""
    if region == 2:
        c0, c1, c2, k = laws[law, at + C0], laws[law, at + C1], laws[law, at + C2], laws[law, at + POWER]
        r = 1.0 / m
        bent = c2 if k == 2.0 else c2 * m ** (k - 2.0)
        return (c0 * r + c1) * r + bent, ((k - 2.0) * bent - (2.0 * c0 * r + c1) * r) * r * r
    if region == 3:
        return laws[law, at + ABOVE], 0.0
    if region == 0:
        return 1.0, 0.0
    knee, least = laws[law, LOW], laws[law, MIN]
    if knee == 0.0:
        return laws[law, at + BELOW], 0.0
    slope = (laws[law, at + BELOW] * least - knee) / (least - knee)
    offset = knee * (1.0 - slope)
    return slope + offset / m, -offset / (m * m * m)


@kernel
def leg_currents(
    head: Ints,
    tail: Ints,
    law: Ints,
    rated: Floats,
    laws: Floats,
    x: Complexes,
    s: Complexes,
    region: Regions,
    frozen: bool,
    current: Complexes,
    slopes: Complexes,
    mismatch: Complexes,
) -> None:
    """i = (p·y_p(m) − j·q·y_q(m)) · u / rated², which is also added to `mismatch` at the leg's ends.

    slopes[leg] is ∂i by Re u, Im u, p and q. `region` says which piece of its law each leg is on; when `frozen` it is
    read instead of written, which stops an iteration from hopping for ever across a jump in the law.
    """
    for leg in range(len(head)):
        k = law[leg]
        if k == EMF:
            current[leg] = s[leg]
            slopes[leg, 0] = slopes[leg, 1] = 0.0
            slopes[leg, 2], slopes[leg, 3] = 1.0, 1j
        else:
            u = x[head[leg]] - x[tail[leg]] if tail[leg] >= 0 else x[head[leg]]
            scale = 1.0 / (rated[leg] * rated[leg])
            m = math.sqrt((u.real * u.real + u.imag * u.imag) * scale)
            if not frozen:
                knee = laws[k, LOW]
                region[leg] = 3 if m > laws[k, MAX] else 2 if m > laws[k, MIN] else 1 if m > knee or knee == 0 else 0
            yp, dyp = _admittance(laws, k, P_CURVE, region[leg], m)
            yq, dyq = _admittance(laws, k, Q_CURVE, region[leg], m)
            if laws[k, CUTOFF] > 0.0 and region[leg] > 0:
                on = 0.5 + 0.5 * math.tanh(500.0 * (m - laws[k, CUTOFF]))
                rise = 1000.0 * on * (1.0 - on) / m
                yp, dyp, yq, dyq = yp * on, dyp * on + yp * rise, yq * on, dyq * on + yq * rise
            y = complex(s[leg].real * yp * scale, -s[leg].imag * yq * scale)
            bend = complex(s[leg].real * dyp, -s[leg].imag * dyq) * u * (scale * scale)
            current[leg] = y * u
            slopes[leg, 0] = y + bend * u.real
            slopes[leg, 1] = 1j * y + bend * u.imag
            slopes[leg, 2] = u * (yp * scale)
            slopes[leg, 3] = -1j * u * (yq * scale)
        mismatch[head[leg]] += current[leg]
        if tail[leg] >= 0:
            mismatch[tail[leg]] -= current[leg]
