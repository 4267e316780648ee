"""The branches for Windows and macOS, against stand-ins for what those systems do."""

import asyncio
import ctypes
import errno
import fcntl
import os
import re
import resource
import signal
import socket
import subprocess
import sys
import time
import zipfile
from contextlib import ExitStack
from datetime import datetime
from pathlib import Path
from types import SimpleNamespace

import pytest

from firmware_bridge.raw import RawRecorder, read_raw
from firmware_bridge.raw.writer import RawFolder, ask_for_release
from schemas import platform
from schemas.errors import InputError
from schemas.files import drafting
from schemas.site import Site, SiteRig
from streamer.service import site_file
from streamer.service.processes import guardian
from streamer.service.site_file import Shard
from streamer.store.database import make_private
from tests.support.athlete import Athlete
from tests.support.brokers import Listener
from tests.support.in_process import headstream
from tests.support.needs import ROOT, free_port
from tests.support.processes import Serve, wait_for, write_site
from tests.support.sideline import Devices


@pytest.fixture
def on(monkeypatch):
    def pretend(system):
        for module in (platform, guardian):
            monkeypatch.setattr(module, "sys", SimpleNamespace(platform=system, stdin=None))

    return pretend


def give(monkeypatch, module, **names):
    for name, value in names.items():
        monkeypatch.setattr(module, name, value, raising=False)


def is_open(path):
    return any(os.path.realpath(each) == str(path) for each in Path("/proc/self/fd").iterdir())


@pytest.fixture
def windows_files(on, monkeypatch):
    """A file that this process has open cannot be deleted or replaced."""

    def refusing(act):
        def guarded(*paths, **options):
            if any(map(is_open, paths)):
                raise PermissionError(errno.EACCES, "Access is denied", str(paths[0]))
            return act(*paths, **options)

        return guarded

    on("win32")
    give(monkeypatch, Path, **{name: refusing(getattr(Path, name)) for name in ("unlink", "replace", "rename")})


def test_only_two_files_ask_which_system_this_is():
    sources = (
        file for package in ("schemas", "firmware_bridge", "streamer") for file in (ROOT / package).rglob("*.py")
    )
    asking = {file.name for file in sources if re.search(r"sys\.platform|os\.name\b|os\.fsync", file.read_text())}
    assert asking == {"platform.py", "guardian.py"}


def test_windows_processes(on, monkeypatch):
    on("win32")
    give(monkeypatch, signal, SIGBREAK=21, signal=None)
    give(monkeypatch, subprocess, CREATE_NO_WINDOW=0x08000000)
    give(monkeypatch, resource, setrlimit=None)
    platform.on_hang_up(print)
    platform.allow_open_files(5000)
    assert 21 in platform.stop_signals()
    assert platform.apart_from_terminal() == {"creationflags": 0x08000000}
    loop = platform.new_event_loop()
    loop.close()
    assert isinstance(loop, asyncio.SelectorEventLoop)
    with socket.socket() as listener:
        platform.reuse_address(listener)
        assert not listener.getsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR)


@pytest.mark.parametrize(("hard", "soft"), [(resource.RLIM_INFINITY, 5000), (1024, 1024)])
def test_the_limit_on_open_files_is_raised_as_far_as_it_goes(monkeypatch, hard, soft):
    limits = []
    give(monkeypatch, resource, getrlimit=lambda _: (256, hard), setrlimit=lambda _, limit: limits.append(limit))
    platform.allow_open_files(5000)
    assert limits == [(soft, hard)]


def test_the_windows_guardian_ends_its_child_with_ctrl_break_and_holds_the_folder(windows_files, monkeypatch, tmp_path):
    scratch, ready, popen, seen = tmp_path / "scratch", tmp_path / "ready", subprocess.Popen, []
    scratch.mkdir()
    child = (
        "import pathlib, signal, sys, time; signal.signal(signal.SIGUSR1, lambda *_: sys.exit(7));"
        " pathlib.Path(sys.argv[1]).touch(); time.sleep(60)"
    )

    class Popen(popen):
        def __init__(self, command, creationflags, **options):
            super().__init__(command, **options)
            wait_for(ready.exists)
            seen.extend([creationflags, platform.is_guarded(scratch)])

    give(monkeypatch, subprocess, CREATE_NEW_PROCESS_GROUP=0x200, Popen=Popen)
    give(monkeypatch, signal, CTRL_BREAK_EVENT=signal.SIGUSR1, signal=lambda *_: None)
    (tmp_path / "input").write_bytes(b"h")
    with (tmp_path / "input").open() as guardian.sys.stdin:
        assert guardian.main(str(scratch), "", [sys.executable, "-c", child, str(ready)]) == 7
    assert seen == [0x200, True]
    assert sorted(each.name for each in tmp_path.iterdir()) == ["input", "ready"]
    assert not platform.is_guarded(scratch)


def test_a_guardian_holds_its_folder_by_a_lock_elsewhere(tmp_path):
    with ExitStack() as stack:
        guardian._hold(str(tmp_path), stack)
        assert platform.is_guarded(tmp_path)
    assert not platform.is_guarded(tmp_path)


def test_a_windows_worker_refuses_more_rigs_than_it_has_sockets(on, tmp_path):
    ids = [f"p{number}" for number in range(site_file.MAX_WINDOWS_RIGS + 1)]
    site = Site.load(write_site(tmp_path, ids, broker={"url": "mqtt://127.0.0.1"}))
    assert len(site_file.LoadedSite.of(site, Shard()).rigs) == len(ids)
    on("win32")
    with pytest.raises(InputError, match="up to 450 rigs; split the site with --shard"):
        site_file.LoadedSite.of(site, Shard())
    assert site_file.LoadedSite.of(site, Shard(1, 2)).rigs
    full = site_file.LoadedSite.of(site.model_copy(update={"rigs": site.rigs[1:]}), Shard())
    served, (problem,) = full.with_adopted([SiteRig(id="more", file=site.rigs[0].file)])
    assert "more" not in served.rigs
    assert "--shard" in problem


@pytest.mark.parametrize("supported", [True, False])
def test_macos_empties_the_drives_cache_for_a_file_and_its_name(on, monkeypatch, tmp_path, supported):
    synced = []

    def note(descriptor, how="fsync"):
        if how != "fsync" and not supported:
            raise OSError(errno.ENOTSUP, "not on this disk")
        synced.append((Path(f"/proc/self/fd/{descriptor}").resolve().name, how))

    on("darwin")
    give(monkeypatch, fcntl, F_FULLFSYNC="full", fcntl=note)
    give(monkeypatch, os, fsync=note)
    make_private(tmp_path / "data")
    with drafting(tmp_path / "data/b.zip", durable=True) as draft:
        draft.write_text("backup")
    assert synced == [(name, "full" if supported else "fsync") for name in (tmp_path.name, draft.name, "data")]


def test_windows_waits_a_moment_for_an_open_file_and_then_names_it(windows_files, monkeypatch, tmp_path):
    table = tmp_path / "impacts.csv"
    with table.open("w") as spreadsheet:
        give(monkeypatch, platform, BUSY_FILE_S=0.1)
        with pytest.raises(PermissionError, match="open in another program") as refusal, drafting(table) as draft:
            draft.write_text("new")
        assert (refusal.value.filename, list(tmp_path.iterdir())) == (str(table), [table])
        give(monkeypatch, platform, BUSY_FILE_S=60)
        give(monkeypatch, time, sleep=lambda _: spreadsheet.close())
        with drafting(table, durable=True) as draft:
            draft.write_text("new")
    assert table.read_text() == "new"


def test_an_idle_recorder_lets_go_of_its_file_when_asked(tmp_path):
    recorder = RawRecorder(tmp_path, 1e8)
    athlete = Athlete(lambda frame: recorder.write("p1", frame, time.time()))
    athlete.stand(0.08)
    first = wait_for(lambda: not recorder.queued_bytes and next(tmp_path.glob("*.mcap")))
    assert is_open(first)
    ask_for_release(tmp_path)
    wait_for(lambda: not is_open(first))
    athlete.stand(0.08)
    recorder.close()
    assert (len(list(tmp_path.iterdir())), len(list(read_raw(tmp_path, "p1")))) == (2, 4)


def test_recording_goes_on_while_the_oldest_file_is_open_in_a_viewer(windows_files, tmp_path):
    folder = RawFolder(tmp_path, 200_000)
    folder.write([("p1", 0, "frame", os.urandom(30_000))])
    with (oldest := next(tmp_path.iterdir())).open():
        for _ in range(20):
            folder.write([("p1", 0, "frame", os.urandom(30_000))])
    folder.finish()
    assert oldest.exists()
    assert sum(each.stat().st_size for each in tmp_path.iterdir()) < 200_000


@pytest.mark.parametrize(
    ("name", "cause"),
    [("rigs/Aux.toml", "no file can be"), ("rigs/a:b.toml", "no file can be"), ("RIG.toml", "by case")],
)
def test_restore_refuses_a_name_that_the_disk_would_mistake(on, monkeypatch, tmp_path, name, cause):
    headstream(f"backup {write_site(tmp_path / 'club', ['p1'])} --out {tmp_path}/b.zip")
    with zipfile.ZipFile(tmp_path / "b.zip", "a") as archive:
        archive.writestr(name, "another rig")
    headstream(f"restore {tmp_path}/b.zip --out {tmp_path}/on-linux")
    on("win32")
    exists = Path.exists
    give(monkeypatch, Path, exists=lambda path: exists(path.with_name(path.name.lower())))
    assert cause in headstream(f"restore {tmp_path}/b.zip --out {tmp_path}/new", status=2)
    assert not (tmp_path / "new").exists()


def test_without_a_folder_in_memory_the_temporary_one_serves(on, monkeypatch, tmp_path):
    on("win32")
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.delattr(os, "getuid")
    assert platform.is_private(platform.memory_folder())
    with open(platform.memory_folder() / "hits", "ab", opener=platform.open_own_file) as file:
        file.write(b"id")
    assert (tmp_path / "hits").read_bytes() == b"id"


def test_each_systems_clocks_give_the_time_asleep(on, monkeypatch):
    assert platform.time_asleep_s() > -1

    def unbiased(pointer):
        pointer._obj.value = 70 * 10**7

    clocks = {time.CLOCK_MONOTONIC_RAW: 100, time.CLOCK_BOOTTIME: 100, "uptime": 70, time.CLOCK_MONOTONIC: 70}
    give(monkeypatch, time, monotonic=lambda: 100, CLOCK_UPTIME_RAW="uptime", clock_gettime=clocks.get)
    give(monkeypatch, ctypes, windll=SimpleNamespace(kernel32=SimpleNamespace(QueryUnbiasedInterruptTime=unbiased)))
    for system in ("win32", "darwin", "linux"):
        on(system)
        assert platform.time_asleep_s() == 30


def test_a_date_before_1970_is_no_fault_on_windows(monkeypatch):
    class WindowsDatetime(datetime):
        @classmethod
        def fromtimestamp(cls, _):
            raise OSError(errno.EINVAL, "Invalid argument")

        def timestamp(self):
            return super().timestamp() if self.tzinfo else self.fromtimestamp(0)

    monkeypatch.setattr(platform, "datetime", WindowsDatetime)
    unix_s = platform.to_unix(WindowsDatetime(1960, 1, 1, 12))
    assert unix_s == pytest.approx(-3653 * 86400 + 43200, abs=14 * 3600)
    assert platform.local_time(unix_s) == datetime(1960, 1, 1, 12)


_WITH_WINDOWS_LOOP_AND_CLOCKS = """
import asyncio, sys, time, types
for name in ("time", "monotonic"):
    setattr(time, name, lambda fine=getattr(time, name): fine() // (1 / 64) / 64)
time.get_clock_info = lambda _: types.SimpleNamespace(resolution=1 / 64)
from schemas import platform
platform.new_event_loop = asyncio.SelectorEventLoop
from streamer.cli.app import main
del sys.argv[1:4]
main()
"""


def test_the_service_alerts_on_the_selector_loop_with_clocks_that_step_by_16_ms(tmp_path):
    port = free_port()
    site = write_site(tmp_path, ["p1"], broker={"port": port})
    with Serve(site, prefix=[sys.executable, "-c", _WITH_WINDOWS_LOOP_AND_CLOCKS]).wait_online() as service:
        with Listener(port) as medic, Devices(port, ["p1"]) as devices:
            medic.wait_status("p1", lambda status: status["frames"] > 25)
            devices.strike("p1")
            assert medic.wait("alert")
            wait_for(lambda: medic.messages("impact"))
            assert medic.messages("impact")[0]["peak_linear_g"] == pytest.approx(100, rel=0.1)
        assert service.stop() == 0
        assert "clock moved" not in service.output
