"""An athlete's live motion: the head and two rolling plots."""

import math
from collections.abc import Callable

from nicegui import html, ui
from nicegui.element import Element

from schemas.messages import MotionSample, Vector
from streamer.dashboard.components import Head
from streamer.dashboard.pages.screen import Screen, button
from streamer.dashboard.state.recent_motion import SPAN_S
from streamer.report.plots import AXIS_PENS

FRAME_S = 1 / 15
FRAMES_PER_PLOT = 3

Quaternion = tuple[float, float, float, float]


def heading(orientation: Quaternion) -> float:
    """The turn about the vertical, in radians. Unlike a yaw angle, it stays defined when the face points down."""
    return 2 * math.atan2(orientation[3], orientation[0])


def turned_back(orientation: Quaternion, heading_rad: float) -> Quaternion:
    """The orientation with a heading taken out of it. Its tilt stays as it is."""
    w, x, y, z = orientation
    cosine, sine = math.cos(heading_rad / 2), math.sin(heading_rad / 2)
    return cosine * w + sine * z, cosine * x + sine * y, cosine * y - sine * x, cosine * z - sine * w


def _add_pens() -> None:
    with ui.element().classes("pens"):
        for pen in AXIS_PENS:
            line = {"stroke": pen.colour, "stroke-width": 3, "stroke-dasharray": " ".join(map(str, pen.dashes))}
            with ui.element("svg").props('width=22 height=8 viewBox="0 0 22 8"'):
                ui.element("path").props.update(line, d="M0 4h22")
            html.span(pen.name)


class _Plot:
    def __init__(self, title: str, least_range: float, read: Callable[[MotionSample], Vector]) -> None:
        self._read = read
        reach = f"Math.max({least_range}, -1.1 * low, 1.1 * high)"
        pens = [{"label": pen.name, "stroke": pen.colour, "dash": list(pen.dashes), "width": 2} for pen in AXIS_PENS]
        options = {
            "scales": {
                "x": {"time": False, "range": [-SPAN_S, 0]},
                "y": {":range": f"(plot, low, high) => [-{reach}, {reach}]"},
            },
            "axes": [
                {
                    "size": 30,
                    "space": 55,
                    "incrs": [1, 2, 5],
                    ":values": "(plot, ticks) => ticks.map((s) => (s ? s + ' s' : 'now'))",
                },
                {"size": 40},
            ],
            "series": [{}, *(pen | {"points": {"show": False}} for pen in pens)],
            "legend": {"show": False},
            "cursor": {"show": False},
        }
        with ui.element().classes("panel rolling"):
            with ui.element().classes("legend"):
                html.h3(title)
                _add_pens()
            self._plot = ui.uplot(options, [[], [], [], []], keep_zoom=False)

    def draw(self, samples: list[MotionSample]) -> None:
        times_s = [round(sample.time - samples[-1].time, 3) for sample in samples]
        vectors = [self._read(sample) for sample in samples]
        self._plot.data = [times_s, *([round(vector[axis], 2) for vector in vectors] for axis in range(3))]


class LiveMotion(Element, default_classes="live"):
    def __init__(self, screen: Screen, rig: str) -> None:
        super().__init__()
        self._screen = screen
        self._rig = rig
        self._frames = 0
        self._plotted: MotionSample | None = None
        with self:
            with ui.element().classes("panel orientation"):
                self._still = ui.label("✕ No live motion").classes("badge silent")
                self._head = Head()
                button("Zero heading", self._zero)
                ui.label("Heading has no reference and drifts. Zero it while the athlete faces you.").classes("hint")
            self._plots = [
                _Plot("Angular velocity (rad/s)", 2, lambda sample: sample.angular_velocity_rad_s),
                _Plot("Linear acceleration (g)", 2, lambda sample: sample.linear_g),
            ]
            ui.timer(FRAME_S, self._draw)

    def _zero(self) -> None:
        self._screen.headings.pop(self._rig, None)

    def _draw(self) -> None:
        if not self.client.has_socket_connection:
            return
        motion = self._screen.monitor.motion.of(self._rig)
        live = motion.is_live
        if self._still.visible == live:
            self._still.visible = not live
            self.classes(add="flowing" if live else None, remove=None if live else "flowing")
        if not motion.samples:
            return
        latest = motion.samples[-1]
        ahead_rad = self._screen.headings.setdefault(self._rig, heading(latest.orientation))
        self._head.show([round(part, 3) for part in turned_back(latest.orientation, ahead_rad)])
        self._frames += 1
        if self._frames % FRAMES_PER_PLOT == 0 and latest is not self._plotted:
            self._plotted = latest
            for plot in self._plots:
                plot.draw(list(motion.samples))
