"""A power flow before and after some changes."""

from dataclasses import replace
from typing import Any

from grpc import StatusCode

from feedertwin.api.model import build
from feedertwin.api.tables import fill_table
from feedertwin.api.v1 import topology_service_pb2 as api
from feedertwin.api.v1.results_pb2 import PowerFlow
from feedertwin.diagnosis.limits import Limits
from feedertwin.diagnosis.violations import Margins
from feedertwin.errors import InputError, SolveError
from feedertwin.network.elements import Generator, Load
from feedertwin.network.network import Network
from feedertwin.numerics.arrays import Complexes
from feedertwin.powerflow.solver import FlowSolver
from feedertwin_services.engine.tables import StateTables
from feedertwin_services.engine.telemetry import Selection
from feedertwin_services.engine.twin import Twin
from feedertwin_services.runtime.failures import CallError, blaming, invalid

_LARGEST_SCALE = 100.0


def what_if(twin: Twin, selection: Selection | None, request: api.RunWhatIfRequest) -> api.RunWhatIfResponse:
    scale = request.load_scale if request.HasField("load_scale") else 1.0
    if not 0 <= scale <= _LARGEST_SCALE:
        raise invalid("load_scale", f"it must be from 0 to {_LARGEST_SCALE:g}, not {scale:g}")
    if request.basis not in api.Basis.values():
        raise invalid("basis", f"{request.basis} is not one of its values")
    old, new = twin.network, _with_units(twin.network, request)
    s, settings, basis = old.legs.power, twin.positions(selection), api.BASIS_MODEL
    if request.basis != api.BASIS_MODEL:
        estimate = None if selection is None else twin.estimate(selection)
        if estimate is not None and estimate.status == "converged":
            # The estimate's taps and statuses are those that it found likeliest, which may not be the told ones.
            solution, basis = estimate._diagnosis.solution, api.BASIS_ESTIMATE
            s, settings = solution.point.s, dict(solution.problem.circuit.settings)
        elif request.basis == api.BASIS_ESTIMATE:
            raise CallError(StatusCode.FAILED_PRECONDITION, "basis: the feeder has no converged estimate")
    changed, limits = twin.changed(settings, request.settings, "settings"), twin.options["limits"]
    return api.RunWhatIfResponse(
        basis=basis,
        model_version=twin.feeder.model_version,
        before=_flow(old, settings, s, limits),
        after=_flow(new, changed, _carry(s, old, new, scale), limits),
    )


def _with_units(network: Network, request: api.RunWhatIfRequest) -> Network:
    feeder, nodes = network.feeder, network.nodes
    kinds: dict[str, Any] = {"loads": Load, "generators": Generator}
    for field, cls in kinds.items():
        units = []
        for index, message in enumerate(getattr(request, field)):
            with blaming(f"{field}[{index}]"):
                units.append(unit := build(cls, message))
                bus = nodes.bus_index.get(unit.bus.lower())
                if bus is None:
                    raise network.unknown_element(f"bus.{unit.bus.lower()}")
                numbers = nodes.number[nodes.bus == bus].tolist()
                if not {*unit.nodes, unit.neutral} <= {0, *numbers}:
                    raise InputError(f"bus.{unit.bus} has only the nodes {numbers}")
        if units:
            with blaming(field):
                feeder = replace(feeder, **{field: (*getattr(feeder, field), *units)})  # type: ignore[arg-type]
    return network if feeder is network.feeder else Network(feeder)


def _carry(s: Complexes, old: Network, new: Network, scale: float) -> Complexes:
    """The old legs' powers in the new network, where each kind of device has its new units last."""
    carried, n_loads = new.legs.power.copy(), old.legs.n_load_legs
    first_generator = new.legs.n_load_legs
    carried[:n_loads] = scale * s[:n_loads]
    carried[first_generator : first_generator + old.legs.n_device_legs - n_loads] = s[n_loads : old.legs.n_device_legs]
    carried[new.legs.n_device_legs :] = s[old.legs.n_device_legs :]
    return carried


def _flow(network: Network, settings: dict[str, float], s: Complexes, standard: str) -> PowerFlow:
    try:
        state = FlowSolver(network).solve(network.circuit(settings), s).state
    except SolveError as error:
        return PowerFlow(reason=str(error))
    margins = Margins(Limits(network, standard), state)
    tables, violations = StateTables(margins, state.voltages(), state.branches(), state.devices()), margins.violations()
    flow = PowerFlow(converged=True, extremes=tables.extremes(violations))
    for part in (tables.labels(), tables.values(), {"violations": violations.columns()}):
        for name, columns in part.items():
            fill_table(getattr(flow, name), columns)
    return flow
