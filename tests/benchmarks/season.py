"""How long the store takes over a season: its migration from version 1, a page's queries, and a correction.

python -m tests.benchmarks.season [--impacts 100000] [--athletes 60]
"""

import argparse
import random
import tempfile
import time
from pathlib import Path

from schemas.roster_changes import Assign, SaveSession
from schemas.roster_queries import Query, Selection
from schemas.site import Site
from streamer.report.reported_impact import Exposure
from streamer.roster.changes import edit_roster
from streamer.store.database import Database
from streamer.store.reading import read_store
from tests.support import samples
from tests.support.history import read_history
from tests.support.old_store import write_version_1
from tests.support.processes import write_site

DAYS = 250


def timed(what, work):
    began_s, cpu_s = time.perf_counter(), time.process_time()
    result = work()
    print(f"{what:<58}{1000 * (time.perf_counter() - began_s):>9.0f}{1000 * (time.process_time() - cpu_s):>9.0f}")
    return result


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--impacts", type=int, default=100_000)
    parser.add_argument("--athletes", type=int, default=60)
    options = parser.parse_args()
    start, chance = time.time() - DAYS * 86400, random.Random(1)

    def records():
        for number in range(options.impacts):
            who, day = chance.randrange(options.athletes), number * DAYS // options.impacts
            when = start + day * 86400 + chance.uniform(0, 5400)
            yield samples.record(str(number), f"p{who}", f"No. {who}", when, 10 + chance.expovariate(1 / 12), samples=3)

    def decode_all():
        return Exposure.of(read_history(site.data_dir))

    with tempfile.TemporaryDirectory() as folder:
        rigs = [{"id": f"p{who}", "athlete": f"No. {who}"} for who in range(options.athletes)]
        site = Site.load(write_site(Path(folder), rigs))
        write_version_1(site.data_dir, records())
        print(f"{f'{options.impacts:,} impacts, {options.athletes} athletes':<58}{'ms':>9}{'CPU ms':>9}")
        timed("Migration from version 1", lambda: Database.open(site.data_dir).close())
        with edit_roster(site) as editor:
            for day in range(DAYS):
                first = start + day * 86400
                editor.change(SaveSession(id=f"s{day}", name="Training", start=first, end=first + 5400))
            one, other = (editor.roster.wearer(rig).id for rig in ("p0", "p1"))

        def ask(groupings, order="newest", **select):
            with read_store(site.data_dir) as store:
                selected = store.selected(Selection(**select))
                return [selected.totals(each) for each in groupings], selected.page(
                    Query(token="t", limit=50, order=order)
                )

        timed(
            "One athlete: totals by session and day, and 50 impacts",
            lambda: ask(["all", "session", "day"], athlete_id=one),
        )
        timed(
            "One session: totals by athlete, and the 50 hardest",
            lambda: ask(["all", "athlete"], "hardest", session_id="s9"),
        )
        timed("The last week: totals by athlete", lambda: ask(["athlete"], since=time.time() - 7 * 86400))
        timed("The whole season: totals by athlete", lambda: ask(["athlete"]))
        timed("The whole season: totals by session", lambda: ask(["session"]))
        timed("Peer: the whole season, decoded and added up", decode_all)
        with edit_roster(site) as editor:
            timed("A swap", lambda: editor.change(Assign(rig="p2", athlete_id=one)))
            timed(
                "Giving one rig's season to another athlete",
                lambda: editor.change(Assign(rig="p0", athlete_id=other, start=0, keep_others=True)),
            )


if __name__ == "__main__":
    main()
