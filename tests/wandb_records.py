"""Reading what the real wandb client wrote for an offline run."""

import json
import struct

from wandb.proto.wandb_internal_pb2 import Record


def read_records(path):
    """The run's log is in LevelDB's format: 32 KiB blocks of whole or split records."""
    data, at, pending = path.read_bytes(), 7, b""
    while at + 7 <= len(data):
        if (left := -at % 32768) and left < 7:
            at += left
            continue
        _, length, part = struct.unpack_from("<IHB", data, at)
        pending += data[at + 7 : at + 7 + length]
        at += 7 + length
        if part in (1, 4):  # a whole record, or its last part
            yield Record.FromString(pending)
            pending = b""


def of_kind(records, kind):
    return [getattr(record, kind) for record in records if record.HasField(kind)]


def items(entries):
    """A config or a row of history. The keys of nested values are joined by dots."""
    return {
        entry.key or ".".join(entry.nested_key): json.loads(entry.value_json) for entry in entries
    }
