"""Typical rigs, built from calibrated ±200 g parts."""

from schemas.rig import Rig, Sensor, Vector


def _rig(sample_rate_hz: float, *positions_mm: Vector) -> Rig:
    return Rig(sample_rate_hz=sample_rate_hz, sensors=tuple(Sensor(position_mm=each) for each in positions_mm))


def helmet() -> Rig:
    """Sensors at the brow, the back of the head and each ear."""
    return _rig(1600, (100, 0, -40), (-100, 0, -40), (0, 85, 25), (0, -85, 25))


def mouthguard() -> Rig:
    """Two sensors at the front teeth and one at the molars on each side."""
    return _rig(3200, (85, 10, 55), (83, -12, 43), (50, 28, 45), (50, -28, 57))


def with_quiet_partners(rig: Rig) -> Rig:
    """A mixed rig: each of four sensors gets a quiet ±16 g part 4 mm in front of it."""
    partners = tuple(
        Sensor(position_mm=(x + 4, y, z), range_g=16, g_per_count=0.0005, noise_g_per_root_hz=0.0002, offset_g=0.01)
        for x, y, z in (sensor.position_mm for sensor in rig.sensors)
    )
    return rig.model_copy(update={"sensors": rig.sensors + partners})
