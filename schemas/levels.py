"""The levels at which an impact is recorded and an alert is raised, and the filter that they are judged through."""

import re
from typing import Literal

from pydantic import Field, field_validator

from schemas.toml_files import TomlTable

NO_FILTER = "none"
FILTER_CLASSES = (60, 180, 600, 1000)
CORNER_HZ_PER_CLASS = 2.0775
"""SAE J211 puts the corner of each of its two passes at this multiple of the channel frequency class."""
LOWEST_CORNER_HZ, HIGHEST_CORNER_HZ = 10, 80_000


def filter_name(text: str) -> str:
    """The usual spelling of a filter's name, whatever its case and spaces, or `ValueError`."""
    compact = "".join(text.split()).lower()
    names = {f"cfc{number}": f"CFC {number}" for number in FILTER_CLASSES} | {NO_FILTER: NO_FILTER}
    if compact in names:
        return names[compact]
    if not re.fullmatch(r"[0-9]+(\.[0-9]+)?hz", compact):
        choices = ", ".join(f'"{name}"' for name in names.values())
        raise ValueError(f'unknown filter; use {choices}, or a corner such as "200 Hz"')
    if not LOWEST_CORNER_HZ <= (corner := float(compact[:-2])) <= HIGHEST_CORNER_HZ:
        raise ValueError(f"a filter's corner must be from {LOWEST_CORNER_HZ} to {HIGHEST_CORNER_HZ} Hz")
    return f"{corner:g} Hz"


def corner_hz(name: str) -> float | None:
    """The corner of each pass of the filter that `filter_name` named. None if it is no filter."""
    if name == NO_FILTER:
        return None
    first, second = name.split()
    return CORNER_HZ_PER_CLASS * int(second) if first == "CFC" else float(first)


class Levels(TomlTable):
    """An `alerts` table. Passing either trigger records an impact; `rule` joins the two alert levels."""

    trigger_g: float = Field(default=10, gt=0)
    trigger_rad_s2: float = Field(default=1000, gt=0)
    linear_g: float = Field(default=75, gt=0)
    angular_accel_rad_s2: float = Field(default=4500, gt=0)
    rule: Literal["either", "both"] = "either"
    filter: str = "CFC 180"

    @field_validator("filter")
    @classmethod
    def _known_filter(cls, text: str) -> str:
        return filter_name(text)

    @property
    def triggers(self) -> tuple[float, float]:
        """In g and rad/s². An alert level set below its trigger must still be seen, and so takes its place."""
        return min(self.trigger_g, self.linear_g), min(self.trigger_rad_s2, self.angular_accel_rad_s2)

    def overridden_by(self, other: "Levels") -> "Levels":
        """These levels, with the keys that `other` spells out put in their place."""
        return self.model_copy(update=other.model_dump(exclude_unset=True))
