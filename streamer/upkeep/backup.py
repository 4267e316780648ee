"""A whole site in one zip file, and back."""

import json
import os
import shutil
import sqlite3
import tempfile
import time
import zipfile
import zlib
from collections.abc import Callable, Iterator, MutableMapping
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import Any

import tomlkit

from schemas import platform
from schemas.errors import InputError
from schemas.files import drafting
from schemas.site import Site
from schemas.toml_files import Document
from schemas.version import __version__
from streamer.roster.site_rigs import rig_file
from streamer.store.database import FILE_NAME
from streamer.store.migrations import MIGRATIONS
from streamer.store.reading import read_store

FORMAT = 1
MANIFEST = "headstream-backup.json"

_FILE_KEYS = {"broker": ("ca_file", "cert_file", "key_file"), "dashboard": ("cert_file", "key_file")}
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, NotImplementedError, json.JSONDecodeError)
_RENAME = "rename it in the original site, and back that up again"

Progress = Callable[[float], None]


@dataclass(frozen=True)
class Contents:
    site_file: str
    records: int
    raw_files: int
    missing: tuple[Path, ...] = ()
    """Files that the site names and that were not there."""


class _Places:
    """Where each file goes. One inside the site's folder keeps its place, and any other is brought in."""

    def __init__(self, folder: Path) -> None:
        self.of: dict[Path, str] = {}
        self._folder = folder

    def add(self, path: Path) -> str:
        path = Path(os.path.normpath(path))
        inside = path.is_relative_to(self._folder)
        name = path.relative_to(self._folder).as_posix() if inside else f"from-elsewhere/{len(self.of)}/{path.name}"
        return self.of.setdefault(path, name)


def write_backup(site_file: Path, out: Path, *, with_raw: bool, advance: Progress) -> Contents:
    """The store is taken as of one moment, while the service goes on writing."""
    site = Site.load(site_file)
    if out.exists() and not _is_backup(out):
        raise InputError(f"{out}: is there already, and is no backup; give --out another name")
    places = _Places(Path(os.path.normpath(site_file.absolute().parent)))
    data = PurePosixPath(places.add(site.data_dir))
    site_text = _portable(site_file, site, places)
    raw = sorted((site.data_dir / "raw").rglob("*.mcap")) if with_raw else []
    with (
        tempfile.TemporaryDirectory(prefix=".headstream-", dir=out.parent) as scratch,
        drafting(out, durable=True) as draft,
    ):
        snapshot = Path(scratch) / FILE_NAME
        records = _snapshot(site, snapshot, places, data) if (site.data_dir / FILE_NAME).exists() else 0
        named = {path: name for path, name in places.of.items() if name != str(data)}
        files = named | ({snapshot: str(data / FILE_NAME)} if snapshot.exists() else {})
        files |= {path: str(data / path.relative_to(site.data_dir).as_posix()) for path in raw}
        draft.touch(0o600)
        with zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED, compresslevel=1, strict_timestamps=False) as archive:
            manifest = {"format": FORMAT, "release": __version__, "time": time.time(), "site_file": site_file.name}
            archive.writestr(MANIFEST, json.dumps(manifest | {"data_dir": str(data)}))
            archive.writestr(site_file.name, site_text)
            gone = set()
            for index, (path, name) in enumerate(files.items()):
                # The service deletes its oldest raw files as it goes. They are compressed already.
                try:
                    archive.write(path, name, zipfile.ZIP_STORED if path.suffix == ".mcap" else None)
                except FileNotFoundError:
                    gone.add(path)
                advance((index + 1) / len(files))
    return Contents(site_file.name, records, len(set(raw) - gone), tuple(sorted(gone & named.keys())))


def restore_backup(file: Path, out: Path, advance: Progress) -> Contents:
    """Nothing is put in place until every file has passed its checksum."""
    if out.exists() and (not out.is_dir() or any(out.iterdir())):
        raise InputError(f"{out}: is not an empty folder; restore into a new one, so that nothing is overwritten")
    is_new = not out.exists()
    try:
        with zipfile.ZipFile(file) as archive:
            manifest = json.loads(archive.read(MANIFEST))
            if manifest["format"] > FORMAT:
                raise InputError(f"{file}: was written by release {manifest['release']}; upgrade Headstream")
            members = [each for each in archive.infolist() if each.filename != MANIFEST and not each.is_dir()]
            for name in (manifest["data_dir"], *(each.filename for each in members)):
                if PureWindowsPath(name).anchor or ".." in PureWindowsPath(name).parts:
                    raise InputError(f"{file}: holds the path {name[:80]!r}, which leads out of the folder")
                if not platform.can_name(name):
                    raise InputError(f"{file}: holds {name[:80]!r}, which no file can be called here; {_RENAME}")
            out.mkdir(0o700, parents=True, exist_ok=True)
            if (size := sum(each.file_size for each in members)) > shutil.disk_usage(out).free:
                raise InputError(f"{out}: the disk lacks room for {size / 1e6:,.0f} MB; free some, or choose another")
            with tempfile.TemporaryDirectory(prefix=".headstream-", dir=out) as scratch:
                for index, member in enumerate(members):
                    if Path(scratch, member.filename).exists():
                        twin = f"{member.filename[:80]!r} and a file whose name differs at most by case"
                        raise InputError(f"{file}: holds {twin}, which this disk cannot tell apart; {_RENAME}")
                    _extract(archive, member, Path(scratch))
                    advance((index + 1) / len(members))
                store = Path(scratch, manifest["data_dir"], FILE_NAME)
                records = _checked_count(store, file) if store.exists() else 0
                for entry in list(Path(scratch).iterdir()):
                    platform.replace_file(entry, out / entry.name)
            for folder in (out.parent, out, *filter(Path.is_dir, out.rglob("*"))):
                platform.sync_folder(folder)
            return Contents(manifest["site_file"], records, sum(each.filename.endswith(".mcap") for each in members))
    except _DAMAGE as error:
        raise InputError(
            f"{file}: is damaged, or is no backup ({error}); give a file from `headstream backup`"
        ) from error
    finally:
        if is_new:
            with suppress(OSError):
                out.rmdir()  # if it is still empty


def _is_backup(path: Path) -> bool:
    with suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return MANIFEST in archive.namelist()
    return False


def _portable(site_file: Path, site: Site, places: _Places) -> bytes:
    """The site file, with any path that would lead back to the original changed to the copy's."""
    document, changed = tomlkit.parse(Document(site_file).text), False
    for table, key, path in _paths(document, site):
        place = places.add(path)
        if key in table and PurePosixPath(table[key]) != PurePosixPath(place):
            table[key], changed = place, True
    return tomlkit.dumps(document).encode() if changed else site_file.read_bytes()


def _paths(document: Any, site: Site) -> Iterator[tuple[MutableMapping[str, str], str, Path]]:
    yield document, "data_dir", site.data_dir
    for table, entry in zip(document["rigs"], site.rigs, strict=True):
        yield table, "file", entry.file
    for name, keys in _FILE_KEYS.items():
        yield from ((document[name], key, path) for key in keys if (path := getattr(getattr(site, name), key)))


def _snapshot(site: Site, snapshot: Path, places: _Places, data: PurePosixPath) -> int:
    """Copy the store without its free pages, in the version that it has, and return the number of records."""
    path = site.data_dir / FILE_NAME
    try:
        with closing(sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True, timeout=30)) as source:
            source.execute("VACUUM INTO ?", (str(snapshot),))
        with read_store(snapshot.parent) as store:
            adopted = store.roster.adopted
        with closing(sqlite3.connect(snapshot)) as copy, copy:
            for rig in adopted:
                place = Path(os.path.relpath(places.add(rig_file(rig, site)), data)).as_posix()
                copy.execute("UPDATE adopted_rigs SET file = ? WHERE id = ?", (place, rig.id))
            return int(copy.execute("SELECT count(*) FROM records").fetchone()[0])
    except sqlite3.Error as error:
        raise InputError(f"{path}: cannot be copied ({error}); check the free space on both disks") from error


def _extract(archive: zipfile.ZipFile, member: zipfile.ZipInfo, folder: Path) -> None:
    path = folder / member.filename
    for parent in reversed(PurePosixPath(member.filename).parents):
        (folder / parent).mkdir(0o700, exist_ok=True)
    path.touch(0o600)
    with archive.open(member) as source, path.open("wb") as copy:
        shutil.copyfileobj(source, copy)
        copy.flush()
        platform.sync_file(copy.fileno())
    # The retention period goes by the age of a raw file.
    modified = time.mktime((*member.date_time, 0, 0, -1))
    os.utime(path, (modified, modified))


def _checked_count(store: Path, backup: Path) -> int:
    try:
        with closing(sqlite3.connect(store)) as connection:
            if connection.execute("PRAGMA user_version").fetchone()[0] > len(MIGRATIONS):
                raise InputError(f"{backup}: its store is from a later release; upgrade Headstream")
            if (verdict := connection.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
                raise sqlite3.DatabaseError(verdict)
            return int(connection.execute("SELECT count(*) FROM records").fetchone()[0])
    except sqlite3.Error as error:
        raise InputError(f"{backup}: its store is damaged ({error}); restore an earlier backup") from error
