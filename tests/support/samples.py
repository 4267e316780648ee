"""Messages to fill reports and dashboards with, for tests that are not about measuring."""

import numpy as np

from schemas.messages import Alert, AppliedLevels, Criteria, Impact, ImpactSummary, Processing, RigStatus, Waveform
from streamer.report.reported_impact import ReportedImpact

LEVELS = AppliedLevels(trigger_g=10, trigger_rad_s2=1000, linear_g=75, angular_accel_rad_s2=4500, rule="either")
PROCESSING = Processing(
    sample_rate_hz=3200, range_g=200, before_s=0.05, after_s=0.15, filter="CFC 180", method="fused", version="0.1.0"
)
CRITERIA = Criteria(
    hic15=413.5, hic36=413.5, gsi=457.7, gambit=0.47, bric=0.61, ubric=0.25, damage=0.34, harm=11.4,
    combined_probability=0.234,
)  # fmt: skip


def waveform(peak_g=90.0, peak_rad_s2=3000.0, samples=641):
    times_s = np.linspace(-0.05, 0.15, samples)
    pulse = np.where((times_s >= 0) & (times_s <= 0.01), np.sin(np.pi * times_s / 0.01), 0)[:, None]
    alpha = peak_rad_s2 * pulse * [0, 0.6, 0.8]
    return Waveform(
        rate_hz=(samples - 1) / 0.2,
        start_s=-0.05,
        linear_g=(peak_g * pulse * [-0.8, 0.6, 0]).tolist(),
        angular_velocity_rad_s=(alpha.cumsum(axis=0) * 0.2 / (samples - 1)).tolist(),
        angular_accel_rad_s2=alpha.tolist(),
    )


def summary(id="a", rig="p07", athlete="No. 7", time=12.5, peak_g=90.0, **changes):
    fields = {
        "sample": 40000,
        "peak_linear_g": peak_g,
        "peak_angular_accel_rad_s2": 3000.0,
        "peak_angular_velocity_rad_s": 19.1,
        "direction": (-0.8, 0.6, 0),
        "location": "front",
        "criteria": CRITERIA,
        "alert": peak_g >= 75,
        "levels": LEVELS,
        "processing": PROCESSING,
    }
    return ImpactSummary(id=id, rig=rig, athlete=athlete, time=time, **fields | changes)


def impact(*arguments, samples=641, **changes):
    brief = summary(*arguments, **changes)
    return Impact(**dict(brief), waveform=waveform(brief.peak_linear_g, brief.peak_angular_accel_rad_s2, samples))


def alert(id="a", rig="p07", athlete="No. 7", time=12.5, **changes):
    fields = {
        "sample": 40008,
        "reasons": ["linear"],
        "linear_g": 78.0,
        "angular_accel_rad_s2": 2600.0,
        "levels": LEVELS,
    }
    return Alert(id=id, rig=rig, athlete=athlete, time=time, **fields | changes)


def record(*arguments, ack=None, **changes):
    measured = impact(*arguments, **changes)
    raised = alert(measured.id, measured.rig, measured.athlete, measured.time) if measured.alert else None
    return ReportedImpact.join(raised, measured, ack)


def status(rig="p07", athlete="No. 7", time=0.0, **changes):
    fields = {"worker": "main", "state": "streaming", "rate_hz": 3200, "frames": 1, "bad_frames": 0}
    return RigStatus(rig=rig, athlete=athlete, time=time, lost_samples=0, **fields | {"open_alerts": []} | changes)
