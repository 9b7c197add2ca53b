"""`feedertwin watch`."""

import argparse
import json
import time
from collections.abc import Iterator
from itertools import islice
from typing import TYPE_CHECKING

from feedertwin.errors import InputError, printable
from feedertwin_services.cli import common
from feedertwin_services.cli.remote import add_client_arguments, calling, summary_line

if TYPE_CHECKING:
    from feedertwin.api.client import Client
    from feedertwin.api.v1.monitor_service_pb2 import Event
    from feedertwin.api.v1.results_pb2 import Summary


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("feeders", nargs="*", metavar="FEEDER", help="by default all")
    parser.add_argument("--events", action="store_true", help="follow the alarms, not the snapshots")
    parser.add_argument("--after", type=int, metavar="N", help="resume after this event; 0 for all that are kept")
    parser.add_argument("--count", type=int, metavar="N", help="stop after this many")
    parser.add_argument("--json", action="store_true", help="print each as one line of JSON")
    add_client_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from google.protobuf.json_format import MessageToDict

    from feedertwin.api.v1.monitor_service_pb2 import Event, Transition

    if args.after is not None and not args.events:
        raise InputError("--after needs --events")
    if min(args.after or 0, args.count or 0) < 0 or max(args.after or 0, args.count or 0) >= 2**63:
        raise InputError("--after and --count must be 0 or more, and under 2⁶³")
    with calling(args) as client:
        for message in islice(_follow(client, args), args.count):
            if args.json:
                line = json.dumps(MessageToDict(message, preserving_proto_field_name=True))
            elif isinstance(message, Event):
                what = Transition.Name(message.transition).removeprefix("TRANSITION_").lower()
                parts = message.sequence, message.create_time.ToJsonString(), message.feeder_id, what
                line = printable("  ".join(map(str, (*parts, message.alarm.message))))
            else:
                line = summary_line(message)
            print(line, flush=True)
    return 0


def _follow(client: "Client", args: argparse.Namespace) -> "Iterator[Summary | Event]":
    """A platform that goes away is waited for, and the events go on where they stopped."""
    from feedertwin.api.client import ServiceError
    from feedertwin.api.v1.monitor_service_pb2 import GetFleetSummaryRequest, GetTrendRequest

    last = client.monitor.GetFleetSummary(GetFleetSummaryRequest(page_size=1)).last_event_sequence
    if args.after is None:
        for feeder_id in args.feeders:
            client.monitor.GetTrend(GetTrendRequest(feeder_id=feeder_id))  # a misspelt id would be silent for ever
    last, told = last if args.after is None else args.after, False
    while True:
        try:
            if args.events:
                for event in client.watch_events(args.feeders, after=last):
                    last, told = event.sequence, False
                    yield event
            else:
                for snapshot in client.watch_snapshots(args.feeders, fields=["summary"]):
                    told = False
                    yield snapshot.summary
        except ServiceError as error:
            if error.code.name != "UNAVAILABLE":
                raise
            if not told:
                common.note("the connection is lost; waiting for the platform")
            told = True
            time.sleep(1.0)
