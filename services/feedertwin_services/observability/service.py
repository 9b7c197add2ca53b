"""Studies of a feeder's plan of meters, each of which runs as a Ray task."""

from typing import ClassVar

import grpc

from feedertwin.api.v1 import observability_service_pb2 as api
from feedertwin.api.v1 import observability_service_pb2_grpc as stubs
from feedertwin_services.runtime.auth import Role
from feedertwin_services.runtime.failures import check_limit, invalid
from feedertwin_services.runtime.server import Service

_MOST_SITES = 100


class Observability(Service, stubs.ObservabilityServiceServicer):
    NAME, FULL_NAME, NEEDS_WORKERS = "observability", "feedertwin.api.v1.ObservabilityService", True
    ROLES: ClassVar = dict.fromkeys(("AnalyseObservability", "PlaceMeters"), Role.READ)

    def add_to(self, server: grpc.Server) -> None:
        stubs.add_ObservabilityServiceServicer_to_server(self, server)

    def AnalyseObservability(
        self, request: api.AnalyseObservabilityRequest, context: grpc.ServicerContext
    ) -> api.Observability:
        self._check(request.feeder_id, request.plan)
        return self._study("observe", request, api.Observability, context)

    def PlaceMeters(self, request: api.PlaceMetersRequest, context: grpc.ServicerContext) -> api.Placement:
        if not 0 <= request.count <= _MOST_SITES:
            raise invalid("count", f"it must be from 1 to {_MOST_SITES}, not {request.count}")
        if request.goal not in api.Goal.values():
            raise invalid("goal", f"{request.goal} is not one of its values")
        check_limit("candidates", len(request.candidates), self._settings.max_points, "points")
        self._check(request.feeder_id, request.plan)
        return self._study("place", request, api.Placement, context)

    def _check(self, feeder_id: str, plan: api.MeterPlan) -> None:
        check_limit("plan.added_points", len(plan.added_points), self._settings.max_points, "points")
        self._store.configs.read(feeder_id)


SERVICE = Observability
