"""Turns bills and typical curves into each feeder's demand."""

from collections.abc import Iterator
from datetime import UTC, date, datetime
from typing import ClassVar
from zoneinfo import ZoneInfo

import grpc
import numpy as np
from google.protobuf.empty_pb2 import Empty

from feedertwin.api.demand import to_curves, to_customers
from feedertwin.api.model import from_message
from feedertwin.api.tables import fill_table
from feedertwin.api.v1 import demand_service_pb2 as api
from feedertwin.api.v1.demand_service_pb2_grpc import DemandServiceServicer, add_DemandServiceServicer_to_server
from feedertwin.demand.aggregation import Demand
from feedertwin.network.feeder import Feeder
from feedertwin.network.network import Network
from feedertwin_services.runtime import checks
from feedertwin_services.runtime.auth import Role
from feedertwin_services.runtime.failures import CallError, blaming, check_limit, invalid
from feedertwin_services.runtime.requests import is_sound, now, timestamp
from feedertwin_services.runtime.server import Service
from feedertwin_services.runtime.store.configs import Change, Config

_MOST_CURVE_VALUES = 1_000_000
_MOST_HOLIDAYS = 10_000
_MOST_BYTES_A_CUSTOMER = 400
_MOST_DEMAND_VALUES = 20_000_000


class DemandService(Service, DemandServiceServicer):
    NAME, FULL_NAME = "demand", "feedertwin.api.v1.DemandService"
    ROLES: ClassVar = dict.fromkeys(("GetDemandReport", "GetDemand"), Role.READ)

    def add_to(self, server: grpc.Server) -> None:
        add_DemandServiceServicer_to_server(self, server)

    def UploadDemand(
        self, request_iterator: Iterator[api.UploadDemandRequest], context: grpc.ServicerContext
    ) -> api.DemandReport:
        upload = self._gather(request_iterator)
        customers = to_customers(upload.customers) if upload.customers else None
        curves = to_curves(upload.curves) if upload.curves else None
        holidays = [_date(text, f"holidays[{index}]") for index, text in enumerate(upload.holidays)]
        report = api.DemandReport(feeder_id=upload.feeder_id, update_time=now(), customer_count=len(upload.customers))
        report.class_count = len(curves.classes) if curves else 0

        def decide(config: Config, revision: int) -> Change:
            feeder = from_message(config.model)
            if feeder.time_zone is None:
                problem = "its model has no time_zone, which says when the curves' days begin"
                raise CallError(grpc.StatusCode.FAILED_PRECONDITION, f"feeder_id: {problem}")
            with blaming("customers"):
                demand = Demand(feeder, customers, curves, holidays=holidays)
            _check_points(demand.feeder, config)
            # A stream that was cancelled can look as if it had ended.
            self._check_open(context)
            return Change(
                {"demand": demand.to_bytes(), "report": report.SerializeToString(), "demand_revision": revision}
            )

        return _report(self._store.configs.update(upload.feeder_id, ("model", "points"), decide))

    def _gather(self, pieces: Iterator[api.UploadDemandRequest]) -> api.UploadDemandRequest:
        upload, n_values, n_bytes = api.UploadDemandRequest(), 0, 0
        most_bytes = _MOST_BYTES_A_CUSTOMER * self._settings.max_customers + 24 * _MOST_CURVE_VALUES
        for piece in pieces:
            if not upload.feeder_id:
                self._store.configs.read(piece.feeder_id)
            elif piece.feeder_id not in ("", upload.feeder_id):
                raise invalid("feeder_id", "one upload is for one feeder")
            upload.MergeFrom(piece)
            n_values += sum(len(curve.mean) for curve in piece.curves)
            n_bytes += piece.ByteSize()
            check_limit("customers", len(upload.customers), self._settings.max_customers, "customers")
            check_limit("curves", n_values, _MOST_CURVE_VALUES, "values")
            check_limit("holidays", len(upload.holidays), _MOST_HOLIDAYS, "days")
            check_limit("customers", n_bytes, most_bytes, "bytes")
        return upload

    def GetDemandReport(self, request: api.GetDemandReportRequest, context: grpc.ServicerContext) -> api.DemandReport:
        config = self._store.configs.read(request.feeder_id, "model", "demand", "report")
        if "demand" not in config.fields:
            raise CallError(grpc.StatusCode.NOT_FOUND, "feeder_id: no demand has been uploaded for it")
        return _report(config)

    def DeleteDemand(self, request: api.DeleteDemandRequest, context: grpc.ServicerContext) -> Empty:
        def decide(config: Config, revision: int) -> Change:
            _check_points(from_message(config.model), config)
            return Change({"demand": b"", "report": b"", "demand_revision": revision})

        self._store.configs.update(request.feeder_id, ("model", "points"), decide)
        return Empty()

    def GetDemand(self, request: api.GetDemandRequest, context: grpc.ServicerContext) -> api.Demand:
        if request.HasField("time") and not is_sound(request.time):
            raise invalid("time", "it must be from 1970-01-02 to 2099")
        config = self._store.configs.read(request.feeder_id, "model", "demand")
        feeder = from_message(config.model)
        demand = checks.demand_of(config, feeder) or Demand(feeder)
        if request.HasField("day"):
            zone = ZoneInfo(feeder.time_zone or "UTC")
            times = [start.replace(tzinfo=zone) for start in demand.slots(_date(request.day, "day"))]
        else:
            times = [request.time.ToDatetime(UTC) if request.HasField("time") else datetime.now(UTC)]
        response, generators = api.Demand(), {unit.id for unit in demand.feeder.generators}
        with blaming(request.WhichOneof("when") or "time"):
            first = demand.at(times[0])
        produces = np.array([element in generators for element in first.element.tolist()], dtype=bool)
        if not request.totals_only:
            check_limit("totals_only", 4 * len(first) * len(times), _MOST_DEMAND_VALUES, "values")
            fill_table(response, first.columns())
        for time in times:
            table, slot = demand.at(time), response.slots.add(time=timestamp(time.timestamp()))
            slot.load_kw, slot.load_kvar = table.p_kw[~produces].sum(), table.q_kvar[~produces].sum()
            slot.generation_kw = table.p_kw[produces].sum()
            if not request.totals_only:
                fill_table(slot, table.columns())
        return response


def _date(text: str, field: str) -> date:
    try:
        return date.fromisoformat(text)
    except ValueError:
        raise invalid(field, f"{text!r} is not a date written as YYYY-MM-DD") from None


def _check_points(feeder: Feeder, config: Config) -> None:
    try:
        if points := config.points.points:
            checks.check_points(Network(feeder), points, "points")
    except CallError as error:
        problem = f"this changes the loads, and they no longer fit the feeder's {error}; change that first"
        raise CallError(grpc.StatusCode.FAILED_PRECONDITION, f"customers: {problem}") from None


def _report(config: Config) -> api.DemandReport:
    report, demand = config.message("report", api.DemandReport), checks.demand_of(config, from_message(config.model))
    assert demand is not None
    report.notes.extend(demand.notes)
    fill_table(report.unplaced, demand.unplaced.columns())
    return report


SERVICE = DemandService
