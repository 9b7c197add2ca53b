"""`feedertwin load`."""

import argparse
import re
from pathlib import Path
from typing import TYPE_CHECKING

from feedertwin.errors import InputError
from feedertwin_services.cli import bills, common
from feedertwin_services.cli.remote import add_client_arguments, calling
from feedertwin_services.cli.tables import dialect_of

if TYPE_CHECKING:
    from feedertwin.api.client import Client
    from feedertwin.api.v1.telemetry_pb2 import Point
    from feedertwin.api.v1.topology_service_pb2 import Feeder as FeederMessage
    from feedertwin.network.feeder import Feeder


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_model_arguments(parser)
    parser.add_argument("--id", help="the feeder's id on the platform; by default from the model's name")
    parser.add_argument("--name", default="", help="the name to show")
    parser.add_argument("--update", action="store_true", help="make this the next version of a feeder that exists")
    parser.add_argument("--simulated", action="store_true", help="its telemetry is replayed or simulated, not live")
    parser.add_argument("--points", type=Path, metavar="FILE", help="its meters: a table with id, kind, element, phase")
    parser.add_argument("--declared", default="", metavar="A,B", help="the points that carry declared generation")
    parser.add_argument("--limits", choices=("ansi", "en50160", "prodist"), help="whose voltage limits apply (ansi)")
    bills.add_demand_arguments(parser)
    add_client_arguments(parser)


def run(args: argparse.Namespace) -> int:
    """All files are read and checked before anything is sent."""
    model = common.load_model(args)
    aggregated = bills.load_demand(args, model)
    if aggregated is not None and model.time_zone is None:
        raise InputError("curves and shapes follow the feeder's clock, so the platform needs its --time-zone")
    points = _points(args, model if aggregated is None else aggregated.feeder)
    feeder_id = args.id or re.sub(r"[^A-Za-z0-9._-]+", "-", model.name).strip("._-")[:63] or "feeder"
    with calling(args) as client:
        feeder = _put(client, feeder_id, model, args)
        if aggregated is not None:
            client.upload_demand(
                feeder_id, aggregated._customers, aggregated._given_curves, holidays=aggregated.holidays
            )
        if points:
            client.set_points(feeder_id, points)
    mapped = f", {len(points):,} points" * bool(points)
    print(f"{feeder_id}: model version {feeder.model_version}, {feeder.node_count:,} nodes{mapped}")
    return 0


def _points(args: argparse.Namespace, model: "Feeder") -> "list[Point]":
    from feedertwin.api.telemetry import to_point
    from feedertwin.formats.measurements import read_meters

    meters = read_meters(args.points, model, dialect=dialect_of(args)) if args.points else ()
    declared = {name.strip().lower() for name in args.declared.split(",") if name.strip()}
    if unknown := declared - {meter.id.lower() for meter in meters}:
        raise InputError(f"--declared: {min(unknown)} is not among the --points")
    return [to_point(meter, declared=meter.id.lower() in declared) for meter in meters]


def _put(client: "Client", feeder_id: str, model: "Feeder", args: argparse.Namespace) -> "FeederMessage":
    from feedertwin.api.client import ServiceError
    from feedertwin.api.model import to_message
    from feedertwin.api.v1 import topology_service_pb2 as api

    limits = api.Limits.Value(f"LIMITS_{(args.limits or 'unspecified').upper()}")
    options = api.FeederOptions(simulated=args.simulated, limits=limits)
    if not args.update:
        try:
            return client.create_feeder(feeder_id, model, display_name=args.name, options=options)
        except ServiceError as error:
            if error.code.name != "ALREADY_EXISTS":
                raise
            raise InputError(f"there is a feeder {feeder_id} already; --update replaces its model") from None
    feeder = api.Feeder(id=feeder_id, etag="*", model=to_message(model), display_name=args.name, options=options)
    request = api.UpdateFeederRequest(feeder=feeder)
    given = [f"options.{field.name}" for field, _ in options.ListFields()]
    request.update_mask.paths.extend(["model", *["display_name"] * bool(args.name), *given])
    return client.topology.UpdateFeeder(request)
