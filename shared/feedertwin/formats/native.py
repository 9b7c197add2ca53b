"""The native model file: the protobuf JSON of `feedertwin.api.v1.ModelFile`."""

import json
import re
from pathlib import Path
from typing import Any

from google.protobuf import json_format
from google.protobuf.descriptor import Descriptor

from feedertwin.api.model import from_message, to_message
from feedertwin.api.v1 import model_pb2
from feedertwin.errors import InputError, suggestion
from feedertwin.formats.files import replacing
from feedertwin.formats.text import read_text
from feedertwin.network.feeder import Feeder

FORMAT_VERSION = 1
_LIMIT_BYTES = 1 << 30


def read_native(path: Path) -> Feeder:
    text = read_text(path, _LIMIT_BYTES)
    try:
        return from_message(_parse(text).model)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def write_native(feeder: Feeder, path: Path) -> None:
    """One element goes on each line, so that two versions of a model compare well."""
    members = []
    for name, value in json_format.MessageToDict(to_message(feeder), preserving_proto_field_name=True).items():
        if isinstance(value, list):
            rows = ",\n".join(f"      {json.dumps(item, ensure_ascii=False)}" for item in value)
            members.append(f'    "{name}": [\n{rows}\n    ]')
        else:
            members.append(f'    "{name}": {json.dumps(value, ensure_ascii=False)}')
    body = ",\n".join(members)
    with replacing(path) as file:
        file.write(f'{{\n  "format_version": {FORMAT_VERSION},\n  "model": {{\n{body}\n  }}\n}}\n'.encode())


def _parse(text: str) -> model_pb2.ModelFile:
    try:
        document = json.loads(text, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        raise InputError(f"line {error.lineno}, column {error.colno}: this is not valid JSON: {error.msg}") from None
    except InputError:
        raise
    except (RecursionError, ValueError):
        raise InputError("this is not a Feedertwin model file: it nests too deeply or has an endless number") from None
    version = document.get("format_version", document.get("formatVersion")) if isinstance(document, dict) else None
    if type(version) is not int or version < 1:
        raise InputError("this is not a Feedertwin model file: it needs a format_version of 1 or more")
    if version > FORMAT_VERSION:
        raise InputError(f"its format is version {version}, and this release reads up to {FORMAT_VERSION}; upgrade")
    _check_fields(document, model_pb2.ModelFile.DESCRIPTOR, "")
    try:
        return json_format.ParseDict(document, model_pb2.ModelFile())
    except (json_format.ParseError, OverflowError) as error:
        cause = re.sub(r"Failed to parse \w+ field: |ModelFile\.", "", str(error))
        raise InputError(cause.splitlines()[0].rstrip(".")) from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    members = dict(pairs)
    if len(members) < len(pairs):
        names = [name for name, _ in pairs]
        twice = next(name for i, name in enumerate(names) if name in names[:i])
        raise InputError(f"{twice} is given twice in {members.get('name', 'one object')}")
    return members


def _check_fields(node: Any, descriptor: Descriptor | Any, where: str) -> None:
    """Catch what the protobuf parser explains badly or lets pass: unknown fields, and true taken for a number."""
    if not isinstance(node, dict):
        raise InputError(f"{where} must be an object")
    seen = set()
    for name, value in node.items():
        field = descriptor.fields_by_name.get(name) or descriptor.fields_by_camelcase_name.get(name)
        place = f"{where}.{name}".lstrip(".")
        if field is None:
            raise InputError(f"{place} is not a known field{suggestion(name, descriptor.fields_by_name)}")
        if field.name in seen:
            raise InputError(f"{place} is given twice")
        seen.add(field.name)
        items = value if isinstance(value, list) else [value]
        if field.message_type and value is not None:
            for i, item in enumerate(items):
                _check_fields(item, field.message_type, f"{place}[{i}]" if field.is_repeated else place)
        elif field.type != field.TYPE_BOOL and bool in map(type, items):
            raise InputError(f"{place} cannot be true or false")
