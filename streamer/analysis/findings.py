"""The impacts of one analysis, kept on disk so that any number of them fits."""

import pickle
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

from schemas.messages import Alert
from streamer.impacts.window import Window
from streamer.live.hits import Hits
from streamer.pipeline import Detection
from streamer.report.reported_impact import ReportedImpact
from streamer.report.tables import ImpactList

WearerKeys = Callable[[str, float], Mapping[str, str | None]]
"""For a rig and a time, the keys of a message that say whose hit it is, if they are to change."""


class Findings:
    """Measures each window and joins it to its alert. `spool` is an empty scratch file of this process's own.

    Late frames in a raw recording show a hit again. As in the service, it keeps its id and its most complete view.
    """

    def __init__(self, spool: BinaryIO, wearer_keys: WearerKeys) -> None:
        self._wearer_keys = wearer_keys
        self._spool = spool
        self._hits = Hits()
        self._alerts: dict[str, int] = {}
        self._impacts: dict[str, int] = {}
        """Where in the spool each is, by id."""

    def add(self, detections: Iterable[Detection], period_s: float) -> None:
        for each in detections:
            message = (
                self._hits.take_window(each) if isinstance(each, Window) else self._hits.take_alert(each, period_s)
            )
            if message:
                message = message.model_copy(update=self._wearer_keys(message.rig, message.time))
                (self._alerts if isinstance(message, Alert) else self._impacts)[message.id] = self._spool.tell()
                pickle.dump(message, self._spool)

    def finish(self, path: Path) -> Iterator[ReportedImpact]:
        """Every impact, in the order found. Going through them writes them to `path` as JSON."""
        with path.open("w", encoding="utf-8", newline="") as file:
            impacts = ImpactList(file)
            for name, place in self._impacts.items():
                impact = self._load(place)
                impacts.add(impact)
                yield ReportedImpact.join(self._load(self._alerts[name]) if name in self._alerts else None, impact)
            impacts.finish()

    def _load(self, place: int) -> Any:
        self._spool.seek(place)
        return pickle.load(self._spool)
