"""Kernels that carry the variables' covariance over to voltages, powers and currents.

`inverse` holds −Cov w. `size`, `where_start` and `where` are those of a `Cliques`.
"""

import math

import numpy as np

from feedertwin.numerics.arrays import Complexes, Floats, Index, Ints
from feedertwin.numerics.jit import kernel, signed, unsigned
from feedertwin.numerics.lanes import PADDING, add_scaled, keep_rolled, load, prefetch, store

_AHEAD = 256  # entries, by which the inverse is fetched early: groups do not come in the order of its blocks


@kernel
def of_voltages(x: Complexes, where: Index, inverse: Floats, out: Floats) -> None:
    """The covariance of (Re v, Im v), taken along v."""
    for k in range(len(out)):
        prefetch(inverse, where[min(k + _AHEAD // 8, len(out) - 1), 1], 1)
        re, im = x[k].real, x[k].imag
        total = re * re * inverse[where[k, 0]] + 2 * re * im * inverse[where[k, 1]] + im * im * inverse[where[k, 2]]
        out[k] = math.sqrt(max(-total, 0.0) / (re * re + im * im + 1e-300))


@kernel
def _pair(slope: Complexes, n: int, where: Index, at: int, inverse: Floats) -> tuple[float, float]:
    """The sigmas of the real and the imaginary part of Σ slope·w, over the clique that starts at where[at]."""
    real = imaginary = 0.0
    for a in range(n):
        own = inverse[where[unsigned(at)]] / 2
        row_real, row_imaginary = own * slope[a].real, own * slope[a].imag
        for b in range(1, n - a):
            keep_rolled(inverse)
            entry, other = inverse[where[unsigned(at + b)]], slope[unsigned(a + b)]
            row_real += entry * other.real
            row_imaginary += entry * other.imag
        real -= 2 * slope[a].real * row_real
        imaginary -= 2 * slope[a].imag * row_imaginary
        at += n - a
    return math.sqrt(max(real, 0.0)), math.sqrt(max(imaginary, 0.0))


@kernel
def of_devices(
    leg_start: Ints,
    start: Ints,
    local: Index,
    voltage_slope: Complexes,
    current_slope: Complexes,
    u: Complexes,
    i: Complexes,
    size: Index,
    where_start: Index,
    where: Index,
    inverse: Floats,
    by_leg: Floats,
    by_device: Floats,
) -> None:
    """dS = conj(i) du + u conj(di), for each device's sum, and for as many of the last legs as `by_leg` holds."""
    widest, first_leg = 1, leg_start[-1] - by_leg.shape[1]
    for n in size:
        widest = max(widest, int(n))
    slope, total = np.empty(widest, np.complex128), np.empty(widest, np.complex128)
    for device in range(len(size)):
        n, at = signed(size[device]), signed(where_start[device])
        for a in range(n):
            total[a] = 0.0
        for leg in range(leg_start[device], leg_start[device + 1]):
            for a in range(n):
                slope[a] = 0.0
            for e in range(unsigned(start[leg]), unsigned(start[leg + 1])):
                change = i[leg].conjugate() * voltage_slope[e] + u[leg] * current_slope[e].conjugate()
                slope[local[e]] += change
                total[local[e]] += change
            if leg >= first_leg:
                by_leg[0, leg - first_leg], by_leg[1, leg - first_leg] = _pair(slope, n, where, at, inverse)
        by_device[0, device], by_device[1, device] = _pair(total, n, where, at, inverse)


@kernel
def of_slots(
    slot_start: Ints,
    f_start: Ints,
    own: Index,
    local: Index,
    flows: Complexes,
    v: Complexes,
    i: Complexes,
    size: Index,
    where_start: Index,
    where: Index,
    inverse: Floats,
    out: Floats,
) -> None:
    """di = F dx, dS = conj(i) dv + v conj(di), and d|i| = Re(conj(i) di) / |i|.

    All three follow from the moments of di with itself and with dv, so a slot needs one product with its block.
    """
    widest = 1
    for n in size:
        widest = max(widest, int(n))
    block = np.zeros(widest * widest + PADDING)
    with_real, with_imaginary = np.zeros(widest + PADDING), np.zeros(widest + PADDING)
    zeros = load(block, 0)
    for branch in range(len(size)):
        n, entry = signed(size[branch]), signed(where_start[branch])
        for a in range(n):
            for b in range(a, n):
                keep_rolled(block)
                prefetch(inverse, where[unsigned(min(entry + _AHEAD, len(where) - 1))], 1)
                block[unsigned(a * n + b)] = block[unsigned(b * n + a)] = -inverse[where[unsigned(entry)]]
                entry += 1
        for slot in range(unsigned(slot_start[branch]), unsigned(slot_start[branch + 1])):
            # The covariances of every variable with Re di and with Im di.
            first, last = unsigned(f_start[slot]), unsigned(f_start[slot + unsigned(1)])
            for a in range(0, n, PADDING):
                real = imaginary = zeros
                for e in range(first, last):
                    keep_rolled(block)
                    g, s, row = flows[e].real, flows[e].imag, local[e] * n + a
                    upper, lower = load(block, row), load(block, row + n)
                    real = add_scaled(add_scaled(real, upper, g), lower, -s)
                    imaginary = add_scaled(add_scaled(imaginary, upper, s), lower, g)
                store(with_real, a, real)
                store(with_imaginary, a, imaginary)
            rr = ri = ii = 0.0
            for e in range(first, last):
                keep_rolled(block)
                g, s, at = flows[e].real, flows[e].imag, local[e]
                rr += g * with_real[at] - s * with_real[at + 1]
                ri += g * with_imaginary[at] - s * with_imaginary[at + 1]
                ii += s * with_imaginary[at] + g * with_imaginary[at + 1]

            at, current, voltage = own[slot], i[slot], v[slot]
            vv = block[unsigned(at * n + at)], block[unsigned(at * n + at + 1)], block[unsigned((at + 1) * n + at + 1)]
            for part in range(2):
                # dP and dQ are each x·Re dv + y·Im dv + c·Re di + d·Im di.
                x, y = (-current.imag, current.real) if part else (current.real, current.imag)
                c, d = (voltage.imag, -voltage.real) if part else (voltage.real, voltage.imag)
                variance = x * x * vv[0] + 2 * x * y * vv[1] + y * y * vv[2] + c * c * rr + 2 * c * d * ri + d * d * ii
                variance += 2 * c * (x * with_real[at] + y * with_real[at + 1])
                variance += 2 * d * (x * with_imaginary[at] + y * with_imaginary[at + 1])
                out[part, slot] = math.sqrt(max(variance, 0.0))
            x, y, square = current.real, current.imag, current.real**2 + current.imag**2
            out[2, slot] = math.sqrt(max((x * x * rr + 2 * x * y * ri + y * y * ii) / square if square else rr, 0.0))
