"""An alert on its way to the wire. When many are struck at once, each alert waits for those before it to be packed."""

from dataclasses import dataclass

from schemas.messages import Alert, AppliedLevels, pack_map


@dataclass(kw_only=True)
class RaisedAlert:
    """The keys of an `Alert`, in its order, at a quarter of the cost of making and packing that model."""

    id: str
    rig: str
    athlete: str
    time: float
    sample: int
    reasons: list[str]
    linear_g: float
    angular_accel_rad_s2: float
    flags: list[str]
    levels: AppliedLevels
    athlete_id: str | None = None
    suspect_reasons: list[str]
    revision: int = 0

    def alert(self) -> Alert:
        return Alert(**vars(self))

    def pack(self) -> bytes:
        keys = {"v": 1, **vars(self), "levels": vars(self.levels)}
        if self.athlete_id is None:
            del keys["athlete_id"]
        return pack_map(keys)


AnyAlert = Alert | RaisedAlert
