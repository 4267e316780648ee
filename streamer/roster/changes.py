"""Making a change: to a roster in memory, or once and for all in the store."""

import sqlite3
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass

from schemas import roster_changes as actions
from schemas.errors import InputError
from schemas.messages import Review
from schemas.roster import Assessment, Roster
from schemas.roster_changes import Action, Assign, Change, Outcome
from schemas.site import Site
from streamer.report.formats import count, who
from streamer.roster import athletes, sessions, site_rigs
from streamer.roster.importing import import_sheet, replaced_ids
from streamer.roster.spreadsheet import Sheet, read_spreadsheet
from streamer.store.database import FILE_NAME, Database, make_private
from streamer.store.roster_tables import RosterTables

COMMAND_WAIT_S = 30
"""How long a command waits for a service that is writing."""


@dataclass(frozen=True, slots=True)
class Request:
    """A change with all that it depends on, so that it means the same if it is stored later."""

    change: Change
    site: Site
    time: float
    sheet: Sheet | None = None

    @classmethod
    def of(cls, change: Change, site: Site) -> "Request":
        """This reads a spreadsheet, so it may take a while, and raise `InputError`."""
        now, action = time.time(), change.action
        sheet = read_spreadsheet(action.file_name, action.content) if isinstance(action, actions.ImportRoster) else None
        return cls(change, site, now, sheet)

    @property
    def assessment(self) -> Assessment | None:
        if not isinstance(action := self.change.action, actions.Assess):
            return None
        return Assessment(id=self.change.id, by=self.change.by, time=self.time, **action.model_dump(exclude={"do"}))

    def amend(self, roster: Roster) -> tuple[Roster, str]:
        """The roster after the change and what to tell the medic, or `InputError`."""
        now, site = self.time, self.site
        match action := self.change.action:
            case actions.SaveAthlete():
                return athletes.save_athlete(roster, action.athlete, now)
            case actions.ImportRoster() if self.sheet:
                return import_sheet(roster, self.sheet, site_rigs.served_rigs(roster, site), self.change.id, now)
            case Assign():
                # A rig that has left the site may still have a past to correct.
                if action.rig not in site_rigs.served_rigs(roster, site) and not roster.assignments_of(action.rig):
                    raise InputError(f"There is no rig {action.rig}; add it to the site file, or adopt it.")
                return athletes.assign(roster, action, now)
            case actions.Adopt():
                roster, text = site_rigs.adopt(roster, action, site)
                if action.athlete_id is None:
                    return roster, text
                roster, more = athletes.assign(roster, Assign(rig=action.rig, athlete_id=action.athlete_id), now)
                return roster, f"{text} {more}"
            case actions.Disown():
                return site_rigs.disown(roster, action.rig, site, now)
            case actions.SaveSession():
                return sessions.save_session(roster, action, now)
            case actions.StartSession():
                return sessions.start_session(roster, action.id, now)
            case actions.EndSession():
                return sessions.end_session(roster, action.id, now)
            case actions.DeleteSession():
                return sessions.delete_session(roster, action.id)
            case actions.Assess():
                athlete = athletes.known_athlete(roster, action.athlete_id)
                return roster, f"Recorded for {who(athlete)}: {action.state.replace('_', ' ')}."
        raise InputError("That cannot be done while the store cannot be written.")

    def commit(self, database: Database) -> Outcome:
        """Call it inside a transaction. A change that the store has seen before gets the same outcome again."""
        tables = RosterTables(database)
        if outcome := tables.outcome(self.change.id):
            return outcome
        try:
            outcome = Outcome(id=self.change.id, done=True, text=self._make(database, tables))
        except ValueError as error:  # a value that no rule foresaw must not block the changes behind it
            outcome = Outcome(id=self.change.id, done=False, text=str(error))
        tables.add_outcome(outcome, self.time)
        return outcome

    def _make(self, database: Database, tables: RosterTables) -> str:
        if isinstance(action := self.change.action, actions.ReviewImpact):
            if (rig := database.rig_of(action.impact_id)) is None:
                raise InputError("That impact is not in the store.")
            by = self.change.by
            database.review(Review(id=action.impact_id, rig=rig, by=by, time=self.time, verdict=action.verdict))
            return f"The impact is marked as {action.verdict or 'not reviewed'}."
        before = tables.load()
        after, text = self.amend(before)
        if entry := self.assessment:
            tables.add_assessment(entry)
        for old, new in replaced_ids(before, after).items():
            tables.replace_id(old, new)
        if moved := tables.save(before, after):
            text += f" {count(moved, 'impact')} changed athlete."
        return text


def commit_site(site: Site, now: float, database: Database) -> None:
    """Take up each rig's `athlete` in the site file. Call it inside a transaction."""
    tables = RosterTables(database)
    before = tables.load()
    after, digests = site_rigs.assign_from_site(before, site, tables.site_digests(), database.rigs(), now)
    tables.save(before, after)
    tables.save_site_digests(digests)


class RosterEditor:
    """A command's way to the roster. A running service takes up what it changes."""

    def __init__(self, site: Site, database: Database) -> None:
        self._site = site
        self._database = database

    @property
    def roster(self) -> Roster:
        return RosterTables(self._database).load()

    def change(self, action: Action, by: str = "the command line") -> str:
        """Returns what was done, or raises `InputError`."""
        request = Request.of(Change(action=action, by=by), self._site)
        with self._database.transaction():
            outcome = request.commit(self._database)
        if not outcome.done:
            raise InputError(outcome.text)
        return outcome.text


@contextmanager
def edit_roster(site: Site) -> Iterator[RosterEditor]:
    """The store is made if need be, and first takes up the site file's athletes."""
    make_private(site.data_dir)
    try:
        with closing(Database.open(site.data_dir, wait_s=COMMAND_WAIT_S)) as database:
            with database.transaction():
                commit_site(site, time.time(), database)
            yield RosterEditor(site, database)
    except sqlite3.Error as error:
        path = site.data_dir / FILE_NAME
        raise InputError(f"{path}: cannot be changed ({error}); check its permissions and the free space") from error
