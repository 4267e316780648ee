import json
import shutil
import stat
import threading
import zipfile
from contextlib import closing

import pytest

from schemas.roster_changes import Adopt
from schemas.site import Site
from streamer.roster.changes import edit_roster
from streamer.roster.site_rigs import adopted_rigs
from streamer.store.database import Database, PackedMessage
from streamer.store.reading import read_store
from streamer.upkeep.backup import MANIFEST
from tests.support import samples
from tests.support.history import read_history
from tests.support.in_process import headstream
from tests.support.needs import ROOT
from tests.support.processes import wait_for, write_site


@pytest.fixture
def club(tmp_path):
    return shutil.copytree(ROOT / "tests/compatibility/release_0_1", tmp_path / "club")


def test_a_released_site_comes_back_as_it_was_and_private(club, tmp_path):
    assert "3 impacts and 1 raw file" in headstream(f"backup {club}/site.toml --out {tmp_path}/b.zip")
    headstream(f"restore {tmp_path}/b.zip --out {tmp_path}/new")
    for path in (club / "site.toml", club / "helmet.toml", *club.rglob("*.mcap")):
        assert (tmp_path / "new" / path.relative_to(club)).read_bytes() == path.read_bytes()
    assert list(read_history(tmp_path / "new/data")) == list(read_history(club / "data"))
    for path in (tmp_path / "b.zip", tmp_path / "new", *(tmp_path / "new").rglob("*")):
        assert not stat.S_IMODE(path.stat().st_mode) & 0o077, path


def test_a_backup_among_writes_holds_each_transaction_whole_or_not_at_all(tmp_path):
    site = write_site(tmp_path / "club", ["p1"])
    (tmp_path / "club/data").mkdir()
    written, done = [], threading.Event()

    def write():
        with closing(Database.open(tmp_path / "club/data")) as database:
            while not done.wait(0.001):
                record = samples.record(str(len(written)), time=len(written), samples=20)
                with database.transaction():
                    database.add(PackedMessage.of(record.alert))
                    database.add(PackedMessage.of(record.impact))
                written.append(record)

    (writer := threading.Thread(target=write)).start()
    try:
        wait_for(lambda: len(written) > 20)
        before = len(written)
        headstream(f"backup {site} --out {tmp_path}/b.zip")
        wait_for(lambda: len(written) > before + 1)
    finally:
        done.set()
        writer.join()
    headstream(f"restore {tmp_path}/b.zip --out {tmp_path}/new")
    restored = list(read_history(tmp_path / "new/data"))
    assert len(restored) >= before
    assert restored == written[: len(restored)]


def test_a_restored_site_uses_nothing_of_the_original(tmp_path):
    elsewhere = write_site(tmp_path / "elsewhere", ["p1"]).parent
    rigs = [{"id": "p1", "file": "../elsewhere/rig.toml"}]
    site = write_site(tmp_path / "club", [*rigs, "p2"], data_dir=str(elsewhere / "data"))
    with edit_roster(Site.load(site)) as editor:
        editor.change(Adopt(rig="spare", like="p2"))
    write_site(tmp_path / "club", rigs, data_dir=str(elsewhere / "data"))
    headstream(f"backup {site} --out {tmp_path}/b.zip")
    headstream(f"restore {tmp_path}/b.zip --out {tmp_path}/new")
    new = Site.load(tmp_path / "new/site.toml")
    with read_store(new.data_dir) as store:
        (spare,) = adopted_rigs(store.roster, new)
    assert spare.file == tmp_path / "new/rig.toml"
    for path in (new.data_dir, new.rigs[0].file, spare.file):
        assert path.exists()
        assert path.resolve().is_relative_to(tmp_path / "new")


def test_nothing_is_overwritten(club, tmp_path):
    assert "is no backup" in headstream(f"backup {club}/site.toml --out {club}/helmet.toml", status=2)
    for _ in range(2):
        assert "0 raw files" in headstream(f"backup {club}/site.toml --out {tmp_path}/b.zip --no-raw")
    assert "not an empty folder" in headstream(f"restore {tmp_path}/b.zip --out {club}", status=2)


@pytest.mark.parametrize(
    ("fault", "words"),
    [("cut", "is damaged"), ("flipped", "is damaged"), ("later", "upgrade"), ("outside", "leads out of the folder")],
)
def test_a_bad_backup_is_refused_and_leaves_nothing(club, tmp_path, fault, words):
    file = tmp_path / "b.zip"
    headstream(f"backup {club}/site.toml --out {file}")
    content = bytearray(file.read_bytes())
    if fault in ("cut", "flipped"):
        content[-2000] ^= 1
        file.write_bytes(content[:-1000] if fault == "cut" else content)
    else:
        with zipfile.ZipFile(file, "w") as archive:
            manifest = {"format": 2 if fault == "later" else 1, "release": "9", "data_dir": "data"}
            archive.writestr(MANIFEST, json.dumps(manifest))
            archive.writestr("../beside", "")
    assert words in headstream(f"restore {file} --out {tmp_path}/new", status=2)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["b.zip", "club"]
