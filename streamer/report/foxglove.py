"""An MCAP file that Foxglove plots: JSON messages, with a JSON Schema on each channel.

Foxglove plots a message as one point, so motion and waveforms take a message for each sample. No topic is that of a
rig's raw frames, so the readers of raw recordings find nothing here.
"""

import json
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from mcap.writer import Writer

from schemas.files import drafting
from schemas.messages import Alert, Impact, ImpactSummary
from schemas.units import Floats
from schemas.version import NOTICE, __version__
from streamer.report.reported_impact import ReportedImpact
from streamer.report.tables import WAVEFORM_COLUMNS

FILE_NAME = "foxglove.mcap"
FORMAT_VERSION = 1

_LATEST_S = 2**32 - 1
"""MCAP has no time before 0, and Foxglove counts seconds in 32 bits."""

JsonSchema = dict[str, Any]


class FoxgloveFile:
    """Writes as it is given things, in any order, and holds about a megabyte of them. Open one with `writing`."""

    def __init__(self, writer: Writer) -> None:
        self._writer = writer
        self._schemas: dict[str, int] = {}
        self._channels: dict[str, int] = {}
        self.origin_s: int | None = None
        """The time that is 0 on the file's clock. It is 0 unless the first time that was given does not fit."""

    def add_motion(self, rig: str, columns: Mapping[str, Floats]) -> None:
        """`columns` are those of motion.csv."""
        self._add_rows(rig, "motion", columns["time_s"], columns)

    def add_record(self, record: ReportedImpact) -> None:
        if isinstance(record.impact, Impact):
            self._add_waveform(record.impact)
            self._add_message("impact", ImpactSummary, record.impact)
        if record.alert:
            self._add_message("alert", Alert, record.alert)

    def adding(self, records: Iterable[ReportedImpact]) -> Iterator[ReportedImpact]:
        """The same records, each added as it passes."""
        for record in records:
            self.add_record(record)
            yield record

    def _add_waveform(self, impact: Impact) -> None:
        waveform = impact.waveform
        since_trigger_s = waveform.start_s + np.arange(len(waveform.linear_g)) / waveform.rate_hz
        signals = waveform.linear_g, waveform.angular_velocity_rad_s, waveform.angular_accel_rad_s2
        axes = (axis for signal in signals for axis in np.reshape(signal, (-1, 3)).round(6).T)
        columns = dict(zip(WAVEFORM_COLUMNS, (since_trigger_s.round(9), *axes), strict=True))
        times_s = impact.time + since_trigger_s
        self._add_rows(impact.rig, "waveform", times_s, columns, id=impact.id, athlete=impact.athlete)

    def _add_rows(self, rig: str, kind: str, times_s: Floats, columns: Mapping[str, Floats], **texts: str) -> None:
        """Every row also has the `texts`."""
        import polars as pl  # slow to import, and most runs write no such file

        if len(times_s):
            rows = pl.DataFrame(columns).with_columns(**{name: pl.lit(text) for name, text in texts.items()})
            payloads = rows.write_ndjson().encode().splitlines()
            self._add(rig, kind, partial(_row_schema, columns, texts), times_s, payloads)

    def _add_message(self, kind: str, model: type[Alert | ImpactSummary], message: Alert | Impact) -> None:
        payload = message.model_dump_json(include=set(model.model_fields), exclude_none=True).encode()
        self._add(message.rig, kind, lambda: _plain(model.model_json_schema()), np.array([message.time]), [payload])

    def _add(
        self, rig: str, kind: str, schema: Callable[[], JsonSchema], times_s: Floats, payloads: list[bytes]
    ) -> None:
        if kind not in self._schemas:
            name, text = f"headstream.{kind.title()}", json.dumps(schema())
            self._schemas[kind] = self._writer.register_schema(name, "jsonschema", text.encode())
        if (topic := f"/rig/{rig}/{kind}") not in self._channels:
            self._channels[topic] = self._writer.register_channel(topic, "json", self._schemas[kind])
        channel, add = self._channels[topic], self._writer.add_message
        for time_ns, payload in zip(self._clock_ns(times_s), payloads, strict=True):
            add(channel, time_ns, payload, time_ns)

    def _clock_ns(self, times_s: Floats) -> list[int]:
        if self.origin_s is None:
            # A laboratory's recording often counts from its trigger, and so begins before 0.
            self.origin_s = 0 if 0 <= times_s[0] <= _LATEST_S else math.floor(times_s[0])
        clock_ns: list[int] = (np.clip(times_s - self.origin_s, 0, _LATEST_S) * 1e9).round().astype(np.int64).tolist()
        return clock_ns


@contextmanager
def writing(path: Path) -> Iterator[FoxgloveFile]:
    """The file takes the place of `path` if the block ends well."""
    with drafting(path) as draft, draft.open("wb") as stream:
        writer = Writer(stream)
        writer.start(library=f"headstream/{__version__}")
        yield (file := FoxgloveFile(writer))
        about = {"format_version": str(FORMAT_VERSION), "time_origin_s": str(file.origin_s or 0), "notice": NOTICE}
        writer.add_metadata("headstream", about)
        writer.finish()  # type: ignore[no-untyped-call]


def _row_schema(numbers: Iterable[str], texts: Iterable[str]) -> JsonSchema:
    types = {name: {"type": "number"} for name in numbers} | {name: {"type": "string"} for name in texts}
    return {"type": "object", "properties": types}


def _plain(schema: JsonSchema, definitions: JsonSchema | None = None) -> JsonSchema:
    """Pydantic's schema in the part of the language that Foxglove reads: no reference, union or tuple."""
    plain = partial(_plain, definitions=(definitions := schema.get("$defs", definitions or {})))
    match schema:
        case {"$ref": reference}:
            return plain(definitions[reference.rpartition("/")[2]])
        case {"anyOf": [present, {"type": "null"}]}:  # a key without a value is left out
            return plain(present)
        case {"properties": properties}:
            return {"type": "object", "properties": {name: plain(each) for name, each in properties.items()}}
        case {"items": item} | {"prefixItems": [item, *_]}:
            return {"type": "array", "items": plain(item)}
    return {"type": schema["type"]}
