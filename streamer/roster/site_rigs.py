"""Where the site file and the roster meet: each rig's `athlete`, and the rigs that were adopted."""

import os
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

from schemas.errors import InputError
from schemas.roster import MAX_NAME_LENGTH, AdoptedRig, Athlete, Roster, digest, tidy
from schemas.roster_changes import Adopt
from schemas.site import Site, SiteRig
from streamer.roster.athletes import free_id, put_athletes, wear
from streamer.roster.names import athletes_called
from streamer.store.database import FILE_NAME
from streamer.store.reading import read_store

MAX_ADOPTED = 200


def assign_from_site(
    roster: Roster, site: Site, seen: Mapping[str, str], struck: Collection[str], now: float
) -> tuple[Roster, dict[str, str]]:
    """Assign each rig whose `athlete` has changed since the digests in `seen` were taken, and return the new digests.

    A line that has not changed says nothing, so that a restart undoes no swap. The first site file that a store sees is
    the whole truth, since until then the store knows only who was last hit on each rig. `struck` are the rigs
    that have impacts in the store.
    """
    digests = dict(seen)
    if not seen:
        for rig in {span.rig for span in roster.assignments} - set(served_rigs(roster, site)):
            roster = wear(roster, rig, None, now)
    for entry in site.rigs:
        digests[entry.id], name = digest(entry.athlete), tidy(entry.athlete)[:MAX_NAME_LENGTH]
        is_new = entry.id not in seen
        if digests[entry.id] == seen.get(entry.id) or (seen and is_new and not name):
            continue
        found = athletes_called(roster, name) if name else []
        if name and not found:
            found = [Athlete(id=free_id(roster, digests[entry.id]), name=name)]
            roster = put_athletes(roster, found)
        if roster.wearer(entry.id) not in found:
            # What a new device recorded before the service first saw it is its first wearer's.
            unused = is_new and entry.id not in struck and not roster.assignments_of(entry.id)
            roster = wear(roster, entry.id, found[0].id if len(found) == 1 else None, 0 if unused else now)
    return roster, digests


def site_problems(roster: Roster, site: Site) -> list[str]:
    return [
        f"Nobody wears {entry.id}: several athletes have the name that the site file gives it. Write an id there."
        for entry in site.rigs
        if entry.athlete and not roster.wearer(entry.id) and len(athletes_called(roster, entry.athlete)) > 1
    ]


def adopted_rigs(roster: Roster, site: Site) -> tuple[SiteRig, ...]:
    """The entries of the adopted rigs that the site file does not list by now."""
    listed = {entry.id for entry in site.rigs}
    return tuple(SiteRig(id=each.id, file=rig_file(each, site)) for each in roster.adopted if each.id not in listed)


def served_rigs(roster: Roster, site: Site) -> list[str]:
    return list(dict.fromkeys([entry.id for entry in site.rigs] + [each.id for each in roster.adopted]))


def find_site_rig(site_file: Path, rig_id: str | None) -> tuple[Site, SiteRig, Roster | None]:
    """The rig that `--id` chooses, listed in the site file or adopted. The roster, if there is a store."""
    site, roster = Site.load(site_file), None
    if (site.data_dir / FILE_NAME).exists():
        with read_store(site.data_dir) as store:
            roster = store.roster
    return site, choose_rig(site_file, (*site.rigs, *(adopted_rigs(roster, site) if roster else ())), rig_id), roster


def choose_rig(site_file: Path, entries: Sequence[SiteRig], rig_id: str | None) -> SiteRig:
    matches = [entry for entry in entries if rig_id in (None, entry.id)]
    if len(matches) != 1:
        raise InputError(f"{site_file}: choose one of its rigs with --id: {', '.join(each.id for each in entries)}")
    return matches[0]


def adopt(roster: Roster, action: Adopt, site: Site) -> tuple[Roster, str]:
    files = {entry.id: entry.file for entry in (*site.rigs, *adopted_rigs(roster, site))}
    if action.rig in files:
        return roster, f"{action.rig} is served already."
    if action.like is None and len(set(files.values())) > 1:
        raise InputError(f"This site has several rig files; say which rig {action.rig} is built like.")
    if not (file := files.get(action.like or site.rigs[0].id)):
        raise InputError(f"There is no rig {action.like} to take the rig file from.")
    if len(roster.adopted) >= MAX_ADOPTED:
        raise InputError(f"Up to {MAX_ADOPTED} rigs can be adopted; add this one to the site file.")
    try:
        path = Path(os.path.relpath(file, site.data_dir))
    except ValueError:  # on another drive
        path = file
    adopted = (*roster.adopted, AdoptedRig(id=action.rig, file=path.as_posix()))
    return roster.replace(adopted=adopted), f"Adopted {action.rig}, with the rig file {file.name}."


def disown(roster: Roster, rig: str, site: Site, now: float) -> tuple[Roster, str]:
    if any(entry.id == rig for entry in site.rigs):
        raise InputError(f"{rig} is in the site file; take it out there.")
    kept = [each for each in roster.adopted if each.id != rig]
    return wear(roster, rig, None, now).replace(adopted=kept), f"{rig} is no longer served. Its impacts stay."


def rig_file(rig: AdoptedRig, site: Site) -> Path:
    """If the site's folders have been moved about, the one rig file of the same name serves."""
    path = Path(os.path.normpath(site.data_dir / rig.file))
    alike = {entry.file for entry in site.rigs if entry.file.name == path.name}
    return alike.pop() if len(alike) == 1 and not path.exists() else path
