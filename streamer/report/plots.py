"""Plots as inline SVG. They hold numbers and fixed words only, never a user's text."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from schemas.messages import ImpactSummary, Vector, Waveform
from schemas.units import Floats
from streamer.report.reported_impact import ReportedImpact

TEMPLATES = Environment(
    loader=PackageLoader("streamer.report"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
"""Those of the report and of its plots. Whatever is put into them is escaped."""


WIDTH, HEIGHT = 360, 240
LEFT, RIGHT, TOP, BOTTOM = 58, 348, 50, 200
FRAME = {"width": WIDTH, "height": HEIGHT, "left": LEFT, "right": RIGHT, "top": TOP, "bottom": BOTTOM}
_COLUMNS = 150
_Values = TypeVar("_Values", float, Floats)


class Pen(NamedTuple):
    """Lines differ in their dashes as well as their colour, for print and for the colour-blind."""

    name: str
    colour: str
    dashes: tuple[int, ...]


AXIS_PENS = (Pen("x", "#0060b0", (7, 3)), Pen("y", "#b84a00", (2, 2)), Pen("z", "#00785a", (8, 2, 2, 2)))
RESULTANT_PEN = Pen("resultant", "#111111", ())


@dataclass(frozen=True)
class Scale:
    low: float
    high: float
    start_px: float
    end_px: float

    def pixels(self, values: _Values) -> _Values:
        return self.start_px + (values - self.low) / (self.high - self.low) * (self.end_px - self.start_px)

    def place(self, value: float) -> float:
        return round(self.pixels(value), 1)

    def ticks(self) -> list[tuple[float, str]]:
        rough = (self.high - self.low) / 5.5
        power = 10.0 ** math.floor(math.log10(rough))
        step = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= rough)
        steps = range(math.ceil(self.low / step - 1e-9), math.floor(self.high / step + 1e-9) + 1)
        return [(self.place(number * step), f"{number * step:,g}") for number in steps]


def scale(low: float, high: float, start_px: float, end_px: float) -> Scale:
    low, high = (min(max(end, -1e12), 1e12) for end in (low, high))
    return Scale(low, max(high, low + 0.01), start_px, end_px)


def _extremes(values: Floats) -> list[int]:
    """Few enough samples to draw, among them every peak and trough that the plot can show."""
    if len(values) <= 2 * _COLUMNS:
        return list(range(len(values)))
    width = math.ceil(len(values) / _COLUMNS)
    columns = np.pad(values, (0, -len(values) % width), mode="edge").reshape(-1, width)
    starts = np.arange(len(columns)) * width
    return sorted({*(starts + columns.argmin(axis=1)).tolist(), *(starts + columns.argmax(axis=1)).tolist()})


def polyline(across_px: Floats, down_px: Floats) -> str:
    kept = _extremes(down_px)
    return "%.1f,%.1f " * len(kept) % tuple(np.column_stack([across_px, down_px])[kept].ravel().tolist())


def _draw(template: str, **values: object) -> Markup:
    return Markup(TEMPLATES.get_template(template).render(FRAME | values))


def _signal(title: str, waveform: Waveform, vectors: Sequence[Vector], level: float | None) -> Markup:
    components = np.array(vectors, dtype=float).reshape(-1, 3).clip(-1e12, 1e12)
    signals = np.column_stack([components, np.linalg.norm(components, axis=1)])
    times_ms = 1e3 * (waveform.start_s + np.arange(len(signals)) / max(waveform.rate_hz, 1e-3))
    highest = float(signals.max(initial=0))
    if level is not None and level > 2 * highest:
        level = None  # it would flatten the curves
    x = scale(float(times_ms.min(initial=0)), float(times_ms.max(initial=0)), LEFT, RIGHT)
    y = scale(1.05 * float(signals.min(initial=0)), 1.1 * max(highest, level or 0), BOTTOM, TOP)
    lines = [
        (pen, polyline(x.pixels(times_ms), y.pixels(signal)))
        for pen, signal in zip((*AXIS_PENS, RESULTANT_PEN), signals.T, strict=True)
    ]
    return _draw("signal.svg", title=title, x=x, y=y, x_title="Time from the trigger (ms)", lines=lines, level=level)


def waveform_plots(event: ReportedImpact, waveform: Waveform) -> list[Markup]:
    """Linear acceleration, angular velocity and angular acceleration through an impact."""
    levels = event.levels
    return [
        _signal("Linear acceleration (g)", waveform, waveform.linear_g, levels.linear_g if levels else None),
        _signal("Angular velocity (rad/s)", waveform, waveform.angular_velocity_rad_s, None),
        _signal(
            "Angular acceleration (rad/s²)",
            waveform,
            waveform.angular_accel_rad_s2,
            levels.angular_accel_rad_s2 if levels else None,
        ),
    ]


def peaks_plot(impacts: Sequence[ReportedImpact]) -> Markup:
    """Each impact's two peaks against each other."""
    x = scale(0, 1.1 * max(event.linear_g for event in impacts), LEFT, RIGHT)
    y = scale(0, 1.1 * max(event.angular_accel_rad_s2 for event in impacts), BOTTOM, TOP)
    marks = [(x.place(event.linear_g), y.place(event.angular_accel_rad_s2), event.alerted) for event in impacts]
    title = "Peak angular acceleration (rad/s²)"
    return _draw("marks.svg", title=title, x=x, y=y, x_title="Peak linear acceleration (g)", marks=marks)


def timeline_plot(impacts: Sequence[ReportedImpact]) -> Markup:
    """Each impact's linear peak against time."""
    start_s = min(event.time for event in impacts)
    span_s = max(max(event.time for event in impacts) - start_s, 1)
    units = (("days", 86400), ("hours", 3600), ("minutes", 60))
    unit, unit_s = next((each for each in units if span_s >= 3 * each[1]), ("seconds", 1))
    x = scale(-0.03 * span_s / unit_s, 1.03 * span_s / unit_s, LEFT, RIGHT)
    y = scale(0, 1.1 * max(event.linear_g for event in impacts), BOTTOM, TOP)
    marks = [(x.place((event.time - start_s) / unit_s), y.place(event.linear_g), event.alerted) for event in impacts]
    x_title = f"Time from the first impact ({unit})"
    return _draw("marks.svg", title="Peak linear acceleration (g)", x=x, y=y, x_title=x_title, marks=marks)


def strike_plot(impact: ImpactSummary) -> Markup:
    """Where a blow landed, on a head seen from above and from the side that was struck."""
    length = math.hypot(*impact.direction)
    if not length or impact.location == "unknown":
        return _draw("strike.svg", above=None, beside=None, side=1)
    # The head is accelerated away from the blow.
    forward, right, down = (-component / length for component in impact.direction)
    side = 1 if right >= 0 else -1
    return _draw("strike.svg", above=(right, -forward), beside=(side * forward, down), side=side)
