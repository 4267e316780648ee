"""A comparison in words: a few lines for the terminal, and one printable HTML file that needs nothing beside it."""

from collections.abc import Sequence

import numpy as np
from jinja2 import ChoiceLoader, PackageLoader
from markupsafe import Markup

from schemas.flags import meaning
from schemas.version import NOTICE
from streamer.comparison.agreement import NRMS_S, QUANTITIES, Agreement, Comparison, Overlay, Quantity
from streamer.impacts.criteria import resultant
from streamer.report.plots import AXIS_PENS, BOTTOM, FRAME, LEFT, RESULTANT_PEN, RIGHT, TEMPLATES, TOP, polyline, scale

MOST_OVERLAYS = 30
"""The report plots this many pairs, the hardest, and lists them all."""

_PLOTTED_S = (-0.02, 0.08)

_TEMPLATES = TEMPLATES.overlay(loader=ChoiceLoader([PackageLoader(__package__), PackageLoader("streamer.report")]))


def figure(value: float | None, decimals: int = 1, sign: str = "", unit: str = "") -> str:
    """A dash stands for a figure that is not defined."""
    return "–" if value is None else f"{value:{sign}z,.{decimals}f}{unit}"


def limits(agreement: Agreement, quantity: Quantity) -> str:
    ends = [figure(end, quantity.decimals, "+") for end in agreement.limits_of_agreement or ()]
    return " to ".join(ends) or "–"


def summary(comparison: Comparison) -> list[str]:
    lines = [
        f"{len(comparison.pairs)} paired, {len(comparison.missed)} missed by the rig, {len(comparison.extra)} extra",
        f"The rig's clock is the reference's {comparison.offset_s:+.5f} s, and their axes are "
        f"{comparison.rotation_deg:.1f}° apart.",
        f"{'peaks':30}{'mean error':>11}{'concordance':>13}{'NRMS':>8}  limits of agreement",
    ]
    for quantity in QUANTITIES:
        each = comparison.agreement[quantity.key]
        lines.append(
            f"{f'{quantity.name} ({quantity.unit})':30}{figure(each.mean_error_percent, 1, '+', '%'):>11}"
            f"{figure(each.concordance, 3):>13}{figure(each.nrms_percent, unit='%'):>8}  {limits(each, quantity)}"
        )
    return lines


def render(comparison: Comparison, overlays: Sequence[Overlay], title: str) -> str:
    hardest = sorted(range(len(overlays)), key=lambda at: -overlays[at].reference_peaks[0])[:MOST_OVERLAYS]
    return _TEMPLATES.get_template("comparison.html").render(
        title=title,
        notice=NOTICE,
        comparison=comparison,
        quantities=QUANTITIES,
        nrms_ms=round(1e3 * NRMS_S),
        figure=figure,
        limits=limits,
        meaning=meaning,
        peak_plots=[plot(comparison, each) for plot in (_identity_plot, _difference_plot) for each in QUANTITIES],
        overlays={at + 1: [_overlay_plot(overlays[at], each) for each in QUANTITIES] for at in sorted(hardest)},
    )


def _draw(template: str, quantity: Quantity, **values: object) -> Markup:
    return Markup(_TEMPLATES.get_template(template).render(FRAME | values, title=f"{quantity.name} ({quantity.unit})"))


def _peaks(comparison: Comparison, quantity: Quantity) -> list[tuple[float, float]]:
    return [(pair.peaks[quantity.key].reference, pair.peaks[quantity.key].rig) for pair in comparison.pairs]


def _identity_plot(comparison: Comparison, quantity: Quantity) -> Markup:
    peaks = _peaks(comparison, quantity)
    highest = 1.1 * float(np.max(peaks))
    x, y = scale(0, highest, LEFT, RIGHT), scale(0, highest, BOTTOM, TOP)
    legend = "Rig's peak. The line is equality."
    return _draw(
        "peaks.svg", quantity, x=x, y=y, x_title="Reference's peak", legend=legend, marks=peaks, lines=[(0, highest, 0)]
    )


def _difference_plot(comparison: Comparison, quantity: Quantity) -> Markup:
    """Bland and Altman's plot."""
    agreement = comparison.agreement[quantity.key]
    marks = [((ours + theirs) / 2, ours - theirs) for theirs, ours in _peaks(comparison, quantity)]
    lines = [(agreement.bias, agreement.bias, 0), *((end, end, 5) for end in agreement.limits_of_agreement or ())]
    reach = 1.15 * max(*(abs(each[1]) for each in (*marks, *lines)), 0.01)
    x, y = scale(0, 1.1 * max(mean for mean, _ in marks), LEFT, RIGHT), scale(-reach, reach, BOTTOM, TOP)
    legend = "Rig less reference, with bias and limits."
    return _draw("peaks.svg", quantity, x=x, y=y, x_title="Mean of the two", legend=legend, marks=marks, lines=lines)


def _overlay_plot(overlay: Overlay, quantity: Quantity) -> Markup:
    centre_s = overlay.times[resultant(overlay.reference[:, 0]).argmax()]
    shown = (overlay.times >= centre_s + _PLOTTED_S[0]) & (overlay.times <= centre_s + _PLOTTED_S[1])
    times_ms = 1e3 * overlay.times[shown]
    vectors = (each[shown, quantity.vector] for each in (overlay.rig, overlay.reference))
    ours, theirs = (np.column_stack([each, resultant(each)]).T for each in vectors)
    x = scale(times_ms[0], times_ms[-1], LEFT, RIGHT)
    y = scale(1.05 * min(ours.min(), theirs.min()), 1.05 * max(ours.max(), theirs.max()), BOTTOM, TOP)
    lines = [
        (pen, *(polyline(x.pixels(times_ms), y.pixels(signal)) for signal in signals))
        for pen, *signals in zip((*AXIS_PENS, RESULTANT_PEN), ours, theirs, strict=True)
    ]
    return _draw("overlay.svg", quantity, x=x, y=y, x_title="Time from the rig's trigger (ms)", lines=lines)
