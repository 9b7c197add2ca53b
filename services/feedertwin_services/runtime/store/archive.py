"""Backups: all that the store keeps of feeders and events, in one zip file.

    manifest.json           the format version, the time, the ids, and a digest of the other entries' names
    events/N                Event number N
    feeders/K/config/NAME   each field of the config of feeder K; trend/N likewise
    feeders/K/readings      likewise summary, scan and nodes

Snapshots' tables are left out, since the workers make them again from the readings.
"""

import hashlib
import json
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Iterable
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from google.protobuf.message import DecodeError
from redis import WatchError

from feedertwin.api.v1.results_pb2 import Summary
from feedertwin.api.v1.topology_service_pb2 import Feeder
from feedertwin.errors import FeedertwinError, InputError
from feedertwin.formats.files import replacing
from feedertwin_services.runtime.store.configs import next_revision
from feedertwin_services.runtime.store.connection import FORMAT_VERSION, Connection
from feedertwin_services.runtime.store.events import sequence_of

_LIMIT_BYTES = 16 << 30
_KINDS = "config", "readings", "live", "snapshot", "trend"
_Entries = dict[str, bytes]


def backup(connection: Connection, path: Path) -> int:
    """Returns the number of feeders. The platform may go on running.

    The summaries, with their alarms, and the events are of one moment. Each feeder's other data is of one later moment.
    """
    connection.check_format()
    redis, ids = connection.redis, list[str]()
    summaries, events = redis.pipeline().hgetall("ft:summaries").xrange("ft:events").execute()
    with replacing(path) as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for entry_id, fields in events:
            archive.writestr(f"events/{sequence_of(entry_id)}", fields[b"event"])
        for key, summary in sorted(summaries.items()):
            name, read = key.decode(), redis.pipeline()
            read.hget("ft:feeders", name).get(f"ft:readings:{name}").lrange(f"ft:trend:{name}", 0, -1)
            nodes, readings, trend, config, live = (
                read.hgetall(f"ft:config:{name}").hgetall(f"ft:live:{name}").execute()
            )
            if nodes is None:
                continue
            entries = {"nodes": nodes, "summary": summary, "readings": readings or b"", "scan": live.get(b"scan", b"0")}
            entries |= {f"config/{field.decode()}": value for field, value in config.items()}
            entries |= {f"trend/{place:06}": value for place, value in enumerate(trend)}
            for entry, value in entries.items():
                archive.writestr(f"feeders/{len(ids)}/{entry}", value)
            ids.append(name)
        manifest = {
            "format_version": FORMAT_VERSION,
            "create_time": datetime.now(UTC).isoformat(),
            "feeders": ids,
            "names_sha256": _digest(archive.namelist()),
        }
        archive.writestr("manifest.json", json.dumps(manifest))
    return len(ids)


def restore(connection: Connection, path: Path, *, replace: bool) -> int:
    """The file is read and checked whole, and then written in one transaction. Returns the number of feeders."""
    feeders, events = _read(path)
    connection.check_format()
    with connection.redis.pipeline() as write:
        write.watch("ft:feeders")
        present = [name.decode() for name in write.hkeys("ft:feeders")]
        if present and not replace:
            raise InputError(f"the store has {len(present):,} feeders already; --replace deletes them first")
        owners = write.hgetall("ft:owners")
        write.multi()
        write.delete("ft:feeders", "ft:summaries", "ft:owners", "ft:costs", "ft:events")
        for name in {*present, *feeders}:
            write.delete(*(f"ft:{kind}:{name}" for kind in _KINDS))
        for name, owner in owners.items():
            write.zadd(b"ft:due:" + owner, {name: 0})  # so that it lets go
        for sequence, event in sorted(events.items()):
            write.xadd("ft:events", {"event": event}, id=f"0-{sequence}")
        for name, entries in feeders.items():
            _write_feeder(write, name, entries)
        try:
            write.execute()
        except WatchError:
            raise FeedertwinError("feeders were created meanwhile, and nothing was restored; try again") from None
    return len(feeders)


def _write_feeder(write: Any, name: str, entries: _Entries) -> None:
    config: dict[str, bytes | int] = {
        k.removeprefix("config/"): v for k, v in entries.items() if k.startswith("config/")
    }
    # A new revision, so that no cache, watcher or write in flight takes this feeder for the one that it replaces.
    config["revision"] = config["created"] = next_revision(int(config["revision"]))
    write.hset(f"ft:config:{name}", mapping=config)
    sequence = Summary.FromString(entries["summary"]).sequence
    write.hset(f"ft:live:{name}", mapping={"scan": entries["scan"], **({"sequence": sequence} if sequence else {})})
    write.hset("ft:feeders", name, entries["nodes"]).hset("ft:summaries", name, entries["summary"])
    write.set(f"ft:readings:{name}", entries["readings"])
    if trend := [value for entry, value in sorted(entries.items()) if entry.startswith("trend/")]:
        write.rpush(f"ft:trend:{name}", *trend)


def _digest(names: Iterable[str]) -> str:
    """A zip file has a checksum for each entry's content, but none for its list of entries."""
    return hashlib.sha256("\n".join(sorted(names)).encode()).hexdigest()


def _read(path: Path) -> tuple[dict[str, _Entries], dict[int, bytes]]:
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(info.file_size for info in archive.infolist()) > _LIMIT_BYTES:
                raise InputError(f"{path} unpacks to over {_LIMIT_BYTES >> 30} GiB")
            manifest = json.loads(archive.read("manifest.json"))
            if (version := manifest["format_version"]) != FORMAT_VERSION:
                raise InputError(f"{path} has format {version}, and this release reads {FORMAT_VERSION}; upgrade it")
            names = [name for name in archive.namelist() if name != "manifest.json" and not name.endswith("/")]
            if _digest(names) != manifest["names_sha256"]:
                raise ValueError("entries were lost, added or renamed")
            numbered: dict[str, _Entries] = defaultdict(dict)
            events: dict[int, bytes] = {}
            for entry in names:
                kind, _, rest = entry.partition("/")
                if kind == "events":
                    events[int(rest)] = archive.read(entry)
                elif kind == "feeders":
                    numbered[rest.partition("/")[0]][rest.partition("/")[2]] = archive.read(entry)
        feeders = {name: numbered[str(place)] for place, name in enumerate(manifest["feeders"])}
        for name, entries in feeders.items():
            counts = [int(entries[entry]) for entry in ("nodes", "scan", "config/revision")]
            ids = {Feeder.FromString(entries["config/feeder"]).id, Summary.FromString(entries["summary"]).feeder_id}
            if ids != {name} or min(counts) < 0 or not {"config/model", "readings"} <= entries.keys():
                raise ValueError(name)
        if min(events, default=1) < 1:
            raise ValueError(events)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}") from None
    except (zipfile.BadZipFile, zlib.error, DecodeError, EOFError, KeyError, ValueError, TypeError, RuntimeError):
        raise InputError(f"{path} is not a Feedertwin backup, or it is damaged; nothing was changed") from None
    return feeders, events
