import re
import weakref
from html.parser import HTMLParser

import pytest

from schemas.messages import Ack, Waveform
from schemas.version import NOTICE
from streamer.report import plots
from streamer.report.document import MAX_LISTED, MAX_PLOTTED, write_report
from streamer.report.reported_impact import ReportedImpact
from tests.support import samples


class Document(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(source)
        self.text = " ".join(self.text.split())

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.links += [value for name, value in attrs if name in ("href", "src")]

    def handle_data(self, data):
        self.text += f" {data}"


@pytest.fixture
def report(tmp_path):
    def write(records, title="Match", **options):
        write_report(tmp_path / "report.html", records, title=title, **options)
        return Document((tmp_path / "report.html").read_text("utf-8"))

    return write


def test_it_records_the_method_and_needs_no_other_file(report):
    document = report([samples.record()])
    for fact in (
        "3,200 Hz",
        "±200 g",
        "10 g at the centre of gravity, or 1,000 rad/s²",
        "50 ms before",
        "150 ms after",
    ):
        assert fact in document.text
    for fact in ("CFC 180", "fused", "Headstream 0.1.0", "75 g or 4,500 rad/s²", "HIC15 414", "23.4 %", NOTICE):
        assert fact in document.text
    assert document.tags.count("svg") == 6
    assert "script" not in document.tags
    assert all(link.startswith(("#", "data:")) for link in document.links)


def test_rigs_that_were_measured_differently_are_named(report):
    slow = samples.PROCESSING.model_copy(update={"sample_rate_hz": 1000})
    text = report([samples.record("a", "p01"), samples.record("b", "p02", processing=slow)]).text
    assert "3,200 Hz (p01) 1,000 Hz (p02)" in text


def test_many_measured_rates_are_given_as_a_range(report):
    rigs = [samples.PROCESSING.model_copy(update={"sample_rate_hz": 3170 + number}) for number in range(50)]
    records = [samples.record(f"i{n}", f"p{n}", processing=each, samples=3) for n, each in enumerate(rigs)]
    assert "Sample rate 3,170 to 3,219 Hz Sensor range" in report(records).text


@pytest.mark.parametrize(("flags", "mark"), [([], ""), (["late"], ""), (["saturated"], "≥"), (["truncated"], "≥")])
def test_a_peak_that_may_be_too_low_is_marked_wherever_it_stands(report, flags, mark):
    text = report([samples.record(flags=flags, peak_angular_accel_rad_s2=3210)]).text
    assert text.count(f" {mark}3,210 ") == text.count("3,210") == 5  # alerts and exposure, twice each, and the plots


def test_users_text_stays_text(report):
    ack = Ack(id="a", by="<i>me</i>", note="</td><script>1</script>")
    record = samples.record(athlete="<b>Zoë</b>", ack=ack, location="<u>", flags=["<s>"])
    document = report([record], title="<em>Cup</em>", caveats=["<q>"])
    assert not {"b", "i", "script", "u", "s", "em", "q"} & set(document.tags)
    for text in ("<b>Zoë</b>", "<i>me</i>", ack.note, "<em>Cup</em>", "<q>"):
        assert text in document.text


def test_a_recordings_seconds_are_not_shown_as_a_date(report):
    assert "12.500 s to 12.500 s (the recording's own time)" in report([samples.record(time=12.5)]).text
    assert re.search(r"2027-01-1[456] \S+ \(local time", report([samples.record(time=1.8e9)]).text)


def test_an_alert_without_its_impact_is_listed_and_marked(report):
    text = report([ReportedImpact.join(samples.alert(), None)]).text
    assert "The full measurement is missing, so the peaks may be higher. Not acknowledged" in text


def test_an_alert_raised_by_clipping_says_so(report):
    alert = samples.alert(reasons=["saturated"], flags=["saturated"], linear_g=40)
    assert "reached its limit, which raises an alert" in report([ReportedImpact.join(alert, None)]).text


def test_no_impacts(report):
    assert "No impact was recorded" in report([]).text


def test_thousands_of_impacts_keep_their_totals_and_alerts_but_not_their_waveforms(report):
    number, small = MAX_LISTED + 500, samples.impact(peak_g=20, samples=11)
    waveforms, most_held = [], 0

    def records():
        nonlocal most_held
        for index in range(number):
            changes = {"id": f"i{index}", "time": index, "peak_linear_g": 20 + index / 100}
            impact = small.model_copy(update=changes | {"waveform": small.waveform.model_copy()})
            waveforms.append(weakref.ref(impact.waveform))
            yield ReportedImpact.join(None, impact)
        most_held = sum(each() is not None for each in waveforms)
        yield samples.record("mild-alert", athlete="Last", peak_g=11, peak_angular_accel_rad_s2=5, alert=True)

    document = report(records())
    assert f"hold 2,000 of {number + 1:,} impacts" in document.text
    assert f"plotted for {MAX_PLOTTED} of" in document.text
    assert document.tags.count("svg") == 2 + 4 * MAX_PLOTTED
    assert "mild-alert" in document.text
    assert most_held <= MAX_PLOTTED + 1


def test_the_plots_go_to_alerts_first_and_then_to_the_hardest_by_either_peak(report):
    def record(name, **peaks):
        return samples.record(
            name, samples=3, **{"peak_g": 20, "peak_angular_accel_rad_s2": 100, "alert": False} | peaks
        )

    middling = [record(f"middling-{number}-", peak_g=30 + number) for number in range(MAX_PLOTTED)]
    chosen = [record("mild-alert", alert=True), record("spun", peak_angular_accel_rad_s2=4400)]
    text = report([record("faint"), *middling, *chosen]).text
    plotted = re.findall(r"mild-alert|spun|faint|middling-\d+-", text)  # only a plotted impact shows its id
    assert plotted == ["mild-alert", "spun", *(f"middling-{number}-" for number in range(MAX_PLOTTED - 1, 1, -1))]


def test_a_failure_leaves_the_old_report(report, tmp_path):
    report([], title="Old")
    with pytest.raises(ValueError, match="needs an alert or an impact"):
        report(ReportedImpact.join(alert, None) for alert in (samples.alert(), None))
    assert "Old" in (tmp_path / "report.html").read_text("utf-8")
    assert [path.name for path in tmp_path.iterdir()] == ["report.html"]


def test_thinning_a_long_waveform_keeps_a_peak_of_one_sample():
    rest = [(0.0, 0.0, 0.0)] * 20_001
    spike = [*rest[:7777], (100.0, 0.0, 0.0), *rest[7778:]]
    waveform = Waveform(rate_hz=2e4, start_s=0, linear_g=spike, angular_velocity_rad_s=rest, angular_accel_rad_s2=[])
    linear, *_ = plots.waveform_plots(samples.record(), waveform)
    heights = [float(point.split(",")[1]) for point in re.search('points="([^"]+)"', linear)[1].split()]
    assert len(heights) <= 300
    assert min(heights) == pytest.approx(plots.BOTTOM - (plots.BOTTOM - plots.TOP) / 1.1, abs=0.1)


@pytest.mark.parametrize(
    ("direction", "from_above", "side"),
    [((-1, 0, 0), (0, -1), "right"), ((0, -1, 0), (1, 0), "right"), ((0.6, 0.8, 0), (-1, 1), "left")],
)
def test_the_blow_is_drawn_opposite_the_acceleration(direction, from_above, side):
    plot = plots.strike_plot(samples.summary(direction=direction))
    mark = map(float, re.search(r'class="mark" transform="translate\((\S+) (\S+)\)', plot).groups())
    assert tuple((value > 0) - (value < 0) for value in mark) == from_above
    assert f"From the {side}" in plot


def test_an_unknown_location_is_not_drawn():
    assert 'class="mark"' not in plots.strike_plot(samples.summary(location="unknown"))
