"""A folder of files for researchers and their tools."""

from collections.abc import Iterable
from contextlib import ExitStack
from itertools import chain, islice
from pathlib import Path
from typing import TextIO

from schemas.files import replacing
from schemas.messages import Impact
from streamer.report import foxglove
from streamer.report.background import NO_BACKGROUND, Background
from streamer.report.document import Digest, render
from streamer.report.reported_impact import Exposure, ReportedImpact
from streamer.report.tables import ImpactList, ImpactTable, waveform_name, write_assessments, write_waveform

WAVEFORM_FOLDER = "waveforms"
HAND_OVER = "hand-over.html"
ASSESSMENTS = "assessments.csv"


def write_export(
    folder: Path,
    records: Iterable[ReportedImpact],
    *,
    title: str,
    background: Background = NO_BACKGROUND,
    mcap: bool = False,
) -> Exposure:
    """Write `impacts.json`, `impacts.csv`, a waveform each and the reports in one pass, and return the totals."""
    records = iter(records)
    first = list(islice(records, 1))  # so that a store that cannot be read leaves no empty folder behind
    (folder / WAVEFORM_FOLDER).mkdir(parents=True, exist_ok=True)
    digest = Digest(background)
    with ExitStack() as files:

        def create(name: str) -> TextIO:
            return files.enter_context(replacing(folder / name))

        table, messages = ImpactTable(create("impacts.csv")), ImpactList(create(ImpactList.FILE_NAME))
        plots = files.enter_context(foxglove.writing(folder / foxglove.FILE_NAME)) if mcap else None
        for record in chain(first, records):
            if plots:
                plots.add_record(record)
            digest.add(record)
            waveform_file = ""
            if isinstance(record.impact, Impact):
                messages.add(record.impact)
                waveform_file = f"{WAVEFORM_FOLDER}/{waveform_name(record.id)}"
                with replacing(folder / waveform_file) as file:
                    write_waveform(file, record.impact.waveform)
            table.add(record, waveform_file)
        messages.finish()
        create("report.html").write(render(digest, digest.plotted(), title=title))
        if background.athlete:
            create(HAND_OVER).write(render(digest, digest.plotted(), title=title, hand_over=True))
        if background.assessments:
            write_assessments(create(ASSESSMENTS), background.assessments, background.roster)
    # An earlier export's would put one athlete's notes beside another's impacts.
    for name, written in (
        (HAND_OVER, background.athlete),
        (ASSESSMENTS, background.assessments),
        (foxglove.FILE_NAME, mcap),
    ):
        if not written:
            (folder / name).unlink(missing_ok=True)
    return digest.total
