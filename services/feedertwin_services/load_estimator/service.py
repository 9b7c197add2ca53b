"""The real-time load estimator's results.

Nothing else depends on an allocation, so one is made only when asked for, as a study. Making one in every cycle would
keep a second compiled network for each feeder.
"""

import time
from typing import ClassVar

import grpc

from feedertwin.api.v1 import load_estimator_service_pb2 as api
from feedertwin.api.v1 import load_estimator_service_pb2_grpc as stubs
from feedertwin_services.runtime.auth import Role
from feedertwin_services.runtime.requests import seconds
from feedertwin_services.runtime.server import Service


class LoadEstimator(Service, stubs.LoadEstimatorServiceServicer):
    NAME, FULL_NAME, NEEDS_WORKERS = "load_estimator", "feedertwin.api.v1.LoadEstimatorService", True
    ROLES: ClassVar = dict.fromkeys(("GetAllocation", "Allocate"), Role.READ)

    def add_to(self, server: grpc.Server) -> None:
        stubs.add_LoadEstimatorServiceServicer_to_server(self, server)

    def GetAllocation(self, request: api.GetAllocationRequest, context: grpc.ServicerContext) -> api.Allocation:
        inputs, latest = (
            self._store.results.inputs(request.feeder_id),
            self._store.results.allocation(request.feeder_id),
        )
        if inputs is not None and latest is not None and latest.revision == inputs.revision:
            is_recent = time.time() - seconds(latest.create_time) < self._settings.allocation_interval_s
            if is_recent or latest.scan_number == inputs.scan:
                return latest
        return self.Allocate(api.AllocateRequest(feeder_id=request.feeder_id), context)

    def Allocate(self, request: api.AllocateRequest, context: grpc.ServicerContext) -> api.Allocation:
        self._store.configs.read(request.feeder_id)
        allocation = self._study("allocate", request, api.Allocation, context)
        self._store.results.put_allocation(allocation)
        return allocation


SERVICE = LoadEstimator
