"""The engine's active element, with the conveniences that the readers share."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from feedertwin.formats.opendss.script import Script
from feedertwin.network.elements import Nodes, Shape


class UnsupportedError(Exception):
    """The active element uses a feature that we do not model. The message names it."""


class Active:
    def __init__(self, script: Script) -> None:
        self.script = script
        self.circuit = script.engine.ActiveCircuit
        self.element = self.circuit.ActiveCktElement
        self.kind = self.name = ""
        self.in_service = True
        self.open_ends: list[tuple[int, ...]] = []
        self.shapes: dict[tuple[str, float, float], Shape | None] = {}
        self.tap_windings = {
            control.Transformer.lower(): control.TapWinding or control.Winding for control in self.circuit.RegControls
        }

    def select(self, number: int, full_name: str) -> None:
        """By its place among all elements: the engine's search by name is slow on a large circuit."""
        self.circuit.CktElements(number)
        self.kind, _, self.name = full_name.lower().partition(".")

    @property
    def id(self) -> str:
        return f"{self.kind}.{self.name}"

    def text(self, name: str) -> str:
        return str(self.element.Properties(name).Val)

    def number(self, name: str) -> float:
        return float(self.text(name))

    def numbers(self, name: str) -> list[float]:
        return [float(word) for word in self.text(name).strip("[]() ").replace(",", " ").split()]

    def says_yes(self, name: str) -> bool:
        return self.text(name).lower().startswith(("y", "t"))

    def terminals(self) -> list[tuple[str, Nodes]]:
        """Each terminal's bus, and the node of each of its conductors."""
        nodes = self.element.NodeOrder.reshape(self.element.NumTerminals, -1).tolist()
        return [(bus.partition(".")[0], tuple(row)) for bus, row in zip(self.element.BusNames, nodes, strict=True)]

    def open_conductors(self) -> list[tuple[int, ...]]:
        element = self.element
        return [
            tuple(c for c in range(1, element.NumConductors + 1) if element.IsOpen(t, c))
            if element.IsOpen(t, 0)
            else ()
            for t in range(1, element.NumTerminals + 1)
        ]

    @property
    def connected(self) -> bool:
        return bool(self.element.Enabled) and len(self.open_conductors()[0]) < self.element.NumPhases

    def wholly_closed(self) -> bool:
        """For an element that is in service or out of it as a whole."""
        if any(0 < len(conductors) < self.element.NumPhases for conductors in self.open_ends):
            raise UnsupportedError("only some of its phases are open")
        return self.in_service and not any(self.open_ends)

    def admittance(self) -> NDArray[np.complex128]:
        y = self.element.Yprim.view(np.complex128)
        n = round(len(y) ** 0.5)
        return np.asarray(y.reshape(n, n).T)


def tidy(matrix: Any) -> Any:
    """Round away the last digits, which are noise from a matrix inversion, and make the matrix symmetric."""
    largest = np.abs(matrix).max()
    return np.round((matrix + matrix.T) / 2, 12 - int(np.floor(np.log10(largest)))) + 0.0 if largest else matrix
