"""How an ADMS uses the platform: it loads a feeder, sends its scans, and follows the state and the alarms.

With `feedertwin serve` running, `python examples/adms_client.py` plays a few scans of a simulated feeder, in which a
generator starts without telling anyone. It removes its feeder when it ends.
"""

import argparse
import os
import threading
import time
import uuid
from dataclasses import replace
from datetime import UTC, datetime

import grpc

from feedertwin import Client, Feeder, Meter, Scan, ServiceError, ieee13, power_flow
from feedertwin.api.v1 import monitor_service_pb2 as monitor

METERS = [
    *(Meter(f"v.{bus}.{phase}", "v", f"bus.{bus}", phase) for bus in ("rg60", "671") for phase in "abc"),
    *(
        Meter(f"{kind}.{line}.{phase}", kind, f"line.{line}", phase)
        for line in ("650632", "632633")
        for kind in "pq"
        for phase in "abc"
    ),
]


def read_scada(feeder: Feeder, dg1_kw: float) -> Scan:
    """A power flow stands in for the field."""
    flow = power_flow(replace(feeder, generators=(replace(feeder.generators[0], p_kw=dg1_kw),)))
    values = [
        flow.voltages.row(meter.element.removeprefix("bus."), meter.phase)["v_v"]
        if meter.kind == "v"
        else flow.branches.row(meter.element, 1, meter.phase)["p_kw" if meter.kind == "p" else "q_kvar"]
        for meter in METERS
    ]
    return Scan(METERS, values, time=datetime.now(UTC))


def follow_alarms(client: Client, feeder_id: str, after: int, heard: threading.Event) -> None:
    """Keep the last sequence number, and no event is missed or handled twice, whatever happens to the connection."""
    while True:
        try:
            for event in client.watch_events([feeder_id], after=after):
                after = event.sequence
                print(f"{monitor.Transition.Name(event.transition)}: {event.alarm.message}")
                if event.alarm.subject == "generator.dg1":
                    heard.set()
        except ServiceError as error:
            if error.code != grpc.StatusCode.UNAVAILABLE:
                return
            time.sleep(1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--topology", default="127.0.0.1:50051", metavar="HOST:PORT")
    parser.add_argument("--monitor", default="127.0.0.1:50054", metavar="HOST:PORT")
    feeder, feeder_id = ieee13(generators=True), f"adms-example-{uuid.uuid4().hex[:6]}"

    with Client(addresses=vars(parser.parse_args()), token=os.environ.get("FEEDERTWIN_TOKEN")) as client:
        client.create_feeder(feeder_id, feeder)
        try:
            client.set_points(feeder_id, METERS)
            now = client.monitor.GetFleetSummary(monitor.GetFleetSummaryRequest(page_size=1)).last_event_sequence
            heard = threading.Event()
            threading.Thread(target=follow_alarms, args=(client, feeder_id, now, heard), daemon=True).start()
            for number in range(6):
                scan = read_scada(feeder, dg1_kw=450 * (number >= 2))
                for rejection in client.publish(feeder_id, scan).rejections:
                    print(f"{rejection.point_id} was refused: {rejection.reason}")
                snapshot = client.estimate(feeder_id, fields=["voltages"])
                if not snapshot.summary.HasField("extremes"):
                    print(f"scan {number} has no state: {snapshot.summary.reason}")
                    continue
                voltages = client.columns(snapshot.voltages)
                low = {name: column[voltages["v_pu"].argmin()] for name, column in voltages.items()}
                print(f"scan {number}: {low['v_pu']:.4f} ± {low['sigma_pu']:.4f} pu at {low['bus']} {low['phase']}")
            heard.wait(30)
        finally:
            client.delete_feeder(feeder_id)


if __name__ == "__main__":
    main()
