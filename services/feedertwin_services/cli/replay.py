"""`feedertwin replay`."""

import argparse
import time
from datetime import UTC, tzinfo
from typing import TYPE_CHECKING
from zoneinfo import ZoneInfo

from feedertwin.errors import InputError
from feedertwin_services.cli import common
from feedertwin_services.cli.remote import add_client_arguments, calling, summary_line
from feedertwin_services.cli.scans import add_scan_arguments, load_scans

if TYPE_CHECKING:
    from feedertwin.api.client import Client
    from feedertwin.estimation.telemetry import Scan
    from feedertwin.formats.measurements import ScanFile


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("feeder", metavar="FEEDER", help="the id of a feeder that was loaded with --simulated")
    add_scan_arguments(parser)
    pace = "send a scan this often; by default each follows the last one's estimate, which is printed"
    parser.add_argument("--interval", type=common.number(), metavar="SECONDS", help=pace)
    add_client_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from feedertwin.api.model import from_message
    from feedertwin.api.v1.monitor_service_pb2 import ClearReadingsRequest
    from feedertwin.api.v1.results_pb2 import STATUS_CONVERGED
    from feedertwin.api.v1.topology_service_pb2 import GetFeederRequest

    with calling(args) as client:
        feeder = client.topology.GetFeeder(GetFeederRequest(feeder_id=args.feeder))
        if not feeder.options.simulated:
            raise InputError(f"{args.feeder} is live, and a replay would mix with its telemetry; load it --simulated")
        model = from_message(feeder.model)
        scans, zone = load_scans(args, model), ZoneInfo(model.time_zone) if model.time_zone else UTC
        client.monitor.ClearReadings(ClearReadingsRequest(feeder_id=args.feeder))
        _map_points(client, args.feeder, scans)
        faults, started = 0, time.monotonic()
        for number, scan in enumerate(scans):
            time.sleep(max(started + number * (args.interval or 0.0) - time.monotonic(), 0.0))
            response = client.publish(args.feeder, _zoned(scan, zone))
            for rejection in response.rejections:
                common.note(f"{scan.time}: {rejection.point_id} was refused: {rejection.reason}")
            faults += response.rejected_count
            if args.interval is None:
                summary = client.estimate(args.feeder, fields=["summary"]).summary
                faults += summary.status != STATUS_CONVERGED
                print(summary_line(summary), flush=True)
    print(f"{args.feeder}: {len(scans):,} scan{'s' * (len(scans) != 1)} sent")
    return int(faults > 0)


def _zoned(scan: "Scan", zone: tzinfo) -> "Scan":
    from feedertwin.estimation.telemetry import Scan

    if scan.time is None or scan.time.tzinfo:
        return scan
    return Scan(scan.meters, scan.values, scan.sigmas, scan.time.replace(tzinfo=zone))


def _map_points(client: "Client", feeder_id: str, scans: "ScanFile") -> None:
    """Put the file's meters into the point map, where it lacks them or reads them otherwise."""
    from feedertwin.api.telemetry import to_meter, to_point
    from feedertwin.api.v1.monitor_service_pb2 import GetPointMapRequest

    roles: dict[str, set[object]] = {}
    for scan in scans:
        for meter, sigma in zip(scan.meters, scan.sigmas.tolist(), strict=True):
            roles.setdefault(meter.id.lower(), set()).add((meter, sigma == 0 and meter.kind in ("p", "q")))
    if changing := [name for name, found in roles.items() if len(found) > 1]:
        raise InputError(f"{changing[0]} changes its place, or is declared in only some scans; a point can do neither")
    points = {p.id.lower(): p for p in client.monitor.GetPointMap(GetPointMapRequest(feeder_id=feeder_id)).points}
    changed = 0
    for meter in scans.meters:
        declared, old = (meter, True) in roles[meter.id.lower()], points.get(meter.id.lower())
        if old is None or (to_meter(old), old.declared, old.scale or 1.0) != (meter, declared, 1.0):
            points[meter.id.lower()], changed = to_point(meter, declared=declared), changed + 1
    if changed:
        client.set_points(feeder_id, points.values())
        common.note(f"{changed:,} of the file's meters were put into the point map")
