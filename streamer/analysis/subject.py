"""Whose recording it is, and the settings that it is analysed with."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import get_args

from pydantic import ValidationError

from schemas.errors import InputError
from schemas.levels import Levels
from schemas.rig import Rig
from schemas.roster import Roster
from schemas.site import Method
from schemas.topics import NAME_REMEDY, is_name
from streamer.motion.result import FASTEST_RAD_S
from streamer.report.formats import as_date
from streamer.roster.site_rigs import find_site_rig


@dataclass(frozen=True, slots=True)
class Subject:
    rig: Rig
    rig_id: str | None
    """None unless the user or the site file named the rig."""

    default_id: str
    athlete: str
    method: str
    levels: Levels
    roster: Roster | None

    def wearer_keys(self, rig_id: str, time: float) -> dict[str, str | None]:
        """Whose a hit is by the site's assignments, as keys of its messages. Empty if they cannot say.

        A rig may have changed hands since the site file was written. Only a Unix time tells who had it.
        """
        if self.roster is None or not as_date(time) or all(each.rig != rig_id for each in self.roster.assignments):
            return {}
        wearer = self.roster.wearer(rig_id, time)
        return {"athlete": wearer.name if wearer else rig_id, "athlete_id": wearer.id if wearer else None}


def find_subject(
    rig_file: Path | None, site_file: Path | None, rig_id: str | None, method: str | None, levels: dict[str, object]
) -> Subject:
    """Join the options of `analyze`. What is given directly, and is not None, overrides the site file."""
    if rig_id is not None and not is_name(rig_id):
        raise InputError(f"--id {rig_id!r}: {NAME_REMEDY}")
    if method is not None and method not in get_args(Method):
        raise InputError(f"--method {method!r} is unknown; use {', '.join(get_args(Method))}")
    athlete, site_method, site_levels, roster = "", "fused", Levels(), None
    if site_file is not None:
        site, entry, roster = find_site_rig(site_file, rig_id)
        rig_file, rig_id = rig_file or entry.file, entry.id
        athlete, site_method, site_levels = entry.athlete, site.method, site.levels(entry)
    if rig_file is None:
        raise InputError("say where the sensors are: give --rig RIG.toml, or --site SITE.toml")
    default_id = re.sub(r"[^A-Za-z0-9_-]+", "-", rig_file.stem.removesuffix(".rig"))[:64].strip("-") or "rig"
    applied = site_levels.overridden_by(_levels(levels))
    return Subject(Rig.load(rig_file), rig_id, default_id, athlete, method or site_method, applied, roster)


def parse_angular_velocity(text: str | None) -> tuple[float, ...] | None:
    """The value of `--initial-omega`."""
    if text is None:
        return None
    try:
        vector = tuple(float(part) for part in text.split(","))
    except ValueError:
        vector = ()
    if len(vector) != 3 or not all(abs(each) <= FASTEST_RAD_S for each in vector):
        raise InputError(
            f"--initial-omega {text!r}: give three numbers in rad/s, each at most {FASTEST_RAD_S:g}, such as 0,0,5"
        )
    return vector


def _levels(given: dict[str, object]) -> Levels:
    try:
        return Levels.model_validate({key: value for key, value in given.items() if value is not None})
    except ValidationError as error:
        first = error.errors()[0]
        key = str(first["loc"][0])
        cause = first.get("ctx", {}).get("error") or first["msg"].lower()
        raise InputError(f"--{key.replace('_', '-')} {given[key]}: {cause}") from error
