"""Putting a set of output files in place together."""

import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from schemas import platform
from schemas.errors import InputError


@contextmanager
def guarding(folder: Path, names: tuple[str, ...], inputs: Sequence[Path]) -> Iterator[None]:
    """Surrounds a whole command. No input is overwritten, and a refusal says so if earlier results remain."""
    earlier = [path for name in names if (path := folder / name).is_file()]
    for path in inputs:
        if path.exists() and any(map(path.samefile, earlier)):
            raise InputError(f"{path}: the results would replace this recording; give --out another folder")
    # Leaving by an exception removes the unfinished files. On Ctrl-C, polars's own handler would raise a second one.
    # It sets that handler as it is imported, so it must have been imported by now.
    previous = {each: signal.signal(each, lambda number, _: sys.exit(128 + number)) for each in platform.stop_signals()}
    try:
        yield
    except InputError as error:
        if not earlier:
            raise
        raise InputError(f"{error}\n  The results in {folder} are still those of an earlier run.") from error
    finally:
        for each, handler in previous.items():
            signal.signal(each, handler)


@contextmanager
def staging(folder: Path, names: tuple[str, ...]) -> Iterator[Path]:
    """A scratch folder to write `names` in. They move to `folder` on success; on failure it stays as it was."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: this is a file; give --out a folder")
    created = [each for each in (folder, *folder.parents) if not each.exists()]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        _check_replaceable(folder, names)
        with TemporaryDirectory(prefix=".unfinished-", dir=folder) as scratch:
            yield Path(scratch)
            _check_replaceable(folder, names)
            for name in names:
                platform.replace_file(Path(scratch, name), folder / name)
        created.clear()
    finally:
        for each in created:
            with suppress(OSError):
                each.rmdir()


def _check_replaceable(folder: Path, names: tuple[str, ...]) -> None:
    """Find out before the first file moves. On Windows, a file that a spreadsheet has open cannot be replaced."""
    for path in (folder / name for name in names):
        try:
            path.open("r+b").close()
        except FileNotFoundError:
            continue
        except OSError as error:
            raise InputError(
                f"{path}: cannot be replaced ({error.strerror}); close or move it, or give --out another folder"
            ) from error
