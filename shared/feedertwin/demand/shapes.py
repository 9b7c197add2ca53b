"""The model's own loads and generators through the day."""

import numpy as np

from feedertwin.demand.calendar import DAY_S
from feedertwin.network.feeder import Feeder
from feedertwin.numerics.arrays import Complexes, ints


class Shapes:
    def __init__(self, feeder: Feeder) -> None:
        devices = *feeder.loads, *feeder.generators
        named = {device.shape.lower() for device in devices if device.shape}
        self._shapes = [shape for shape in feeder.shapes if shape.name.lower() in named]
        index = {shape.name.lower(): k for k, shape in enumerate(self._shapes)}
        self._shape = ints([index[device.shape.lower()] if device.shape else -1 for device in devices])
        self._leg_kva = np.array([complex(d.p_kw, d.q_kvar) / len(d._legs) for d in devices], dtype=complex)
        self._lengths = sorted({len(shape.p) for shape in self._shapes})
        self.varies = self._shape >= 0

    def starts_s(self) -> set[int]:
        return {-(-slot * DAY_S // length) for length in self._lengths for slot in range(length)}

    def slots(self, seconds: int) -> tuple[int, ...]:
        """Equal for two times of day exactly when every shape is in the same slot."""
        return tuple(seconds * length // DAY_S for length in self._lengths)

    def power(self, seconds: int) -> Complexes:
        """By device, the kVA of each of its legs."""
        slots = [seconds * len(shape.p) // DAY_S for shape in self._shapes]
        now = [(shape.p[slot], (shape.q or shape.p)[slot]) for shape, slot in zip(self._shapes, slots, strict=True)]
        p, q = np.array([*now, (1.0, 1.0)])[self._shape].T
        return np.asarray(p * self._leg_kva.real + 1j * q * self._leg_kva.imag)
