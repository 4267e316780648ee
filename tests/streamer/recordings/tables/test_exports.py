"""Files as the software of laboratories writes them."""

import numpy as np
import pytest

from schemas.rig import Rig
from schemas.units import G
from tests.support.tables import HEADER, RIG, assert_refused, cells, even, noise_g, read, save, text
from tests.support.trials import nine_accelerometers

RATE_HZ = 8000
TIMES, READINGS = even(rate_hz=RATE_HZ), noise_g()
CHANNELS = [(sensor, axis) for sensor in "1234" for axis in "XYZ"]


def fact(label, value):
    return [label, *[value] * 12]


def dts(descriptions, *more):
    return [
        ["Headers", ""],
        ["Test Date", "03/04/2026"],
        fact("Sample Rate (Hz)", str(RATE_HZ)),
        fact("Hardware AA Filter (-3dB)", "2900"),
        ["Channel Description", *descriptions],
        *more,
        fact("Engineering Unit", "g "),
        fact("Number of Pre-Zero Data Pts", "100"),
        ["Data Starts Here", ""],
        ["Time", *(f"Chan {number}:7Y{number}X-4" for number in range(12))],
        *cells(TIMES, READINGS),
    ]


DESCRIBED = [f"Mount {sensor} {axis}" for sensor, axis in CHANNELS]


@pytest.mark.parametrize("options", [{}, {"timing": "rows"}])
@pytest.mark.parametrize(
    "rows",
    [dts(DESCRIBED), dts([""] * 12, ["ISO Channel Code", *(f"11HEAD0{n}00HXAC{axis}P" for n, axis in CHANNELS)])],
    ids=["described", "iso"],
)
def test_dts(tmp_path, rows, options):
    read(save(tmp_path, rows), **options).assert_clean(TIMES, READINGS)


def test_dts_channels_with_only_serial_numbers_are_named_by_the_user_and_keep_their_units(tmp_path):
    path = save(tmp_path, dts([""] * 12))
    assert_refused(path, "say what the columns are with --columns")
    read(path, columns=",".join(["time", *map("".join, CHANNELS)])).assert_clean(TIMES, READINGS)


def labview(x_columns, mark=".", segments=1):
    names = [f"Acc{sensor} {axis}" for sensor, axis in CHANNELS]
    rows = [["LabVIEW Measurement", ""], ["X_Columns", x_columns], ["***End_of_Header***", ""], ["", ""]]
    for part in np.array_split(np.arange(len(TIMES)), segments):
        rows += [["Channels", "12"], fact("Samples", str(len(part))), fact("Y_Unit_Label", "g"), fact("X0", "0.0E+0")]
        rows += [fact("Delta_X", "0.000125"), ["***End_of_Header***"]]
        data = cells(TIMES[part], READINGS[part])
        if x_columns == "Multi":
            rows.append([*(cell for name in names for cell in ("X_Value", name)), "Comment"])
            rows += [[cell for reading in row[1:] for cell in (row[0], reading)] for row in data]
        else:
            rows.append(["X_Value", *names, "Comment"])
            rows += [[row[0] * (x_columns == "One"), *row[1:]] for row in data]
    return text(rows, "\t").replace(".", mark)


@pytest.mark.parametrize(
    ("x_columns", "mark", "segments"), [("No", ".", 1), ("No", ",", 3), ("One", ",", 1), ("One", ".", 3)]
)
def test_labview(tmp_path, x_columns, mark, segments):
    read(save(tmp_path, labview(x_columns, mark, segments), "run.lvm")).assert_clean(TIMES, READINGS)


def test_labview_with_a_time_for_each_channel(tmp_path):
    result = read(save(tmp_path, labview("Multi").replace("Y_Unit_Label", "Unused"), "run.lvm"), units="g")
    np.testing.assert_allclose(result.g, READINGS, atol=1e-6)


def test_vicon_gives_its_own_rate_and_ends_where_the_markers_begin(tmp_path):
    above = ["", "", *(cell for sensor in "1234" for cell in (f"TS-0{sensor} - accel", "", ""))]
    header = ["Frame", "Sub Frame", *"xyz" * 4]
    data = [
        [str(1 + n // 80), str(n % 80), *row] for n, row in enumerate(cells(None, READINGS * G * 1e3, "", "{:.6f}"))
    ]
    markers = [[""], ["Trajectories"], ["100"], above, header, ["", "", *["mm"] * 12], *data[:50]]
    rows = [["Devices"], [str(RATE_HZ)], above, header, ["", "", *["mm/s²"] * 12], *data, *markers]
    read(save(tmp_path, rows)).assert_clean(TIMES, READINGS)


def test_endaq_at_another_rate_than_the_rigs(tmp_path):
    header = ['"Time"', '"X (100g)"', '"Y (100g)"', '"Z (100g)"']
    paths = [save(tmp_path, [header, *cells(TIMES, READINGS[:, 3 * n : 3 * n + 3])], f"{n}.csv") for n in range(4)]
    read(paths).assert_clean(TIMES, READINGS)


@pytest.mark.parametrize("first", ["gain", "1"])
@pytest.mark.parametrize("options", [{}, {"timing": "rows", "rate": RATE_HZ}])
def test_numbers_above_any_header_are_no_samples(tmp_path, first, options):
    rows = [fact("range", "200"), fact(first, "1.5"), ["t", *(f"ch{n}" for n in range(12))], *cells(TIMES, READINGS)]
    read(save(tmp_path, rows), columns=",".join(HEADER), **options).assert_clean(TIMES, READINGS)


def test_numbers_between_two_headers_are_no_samples(tmp_path):
    rows = [HEADER, fact("", "0.02"), ["", *(f"SN{n}" for n in range(12))], *cells(TIMES, READINGS)]
    read(save(tmp_path, rows), timing="rows", rate=RATE_HZ).assert_clean(TIMES, READINGS)


def test_labelled_metadata_above_a_table_with_no_header_is_no_sample(tmp_path):
    rows = [fact("range", "200"), *cells(TIMES, READINGS)]
    read(save(tmp_path, rows), units="g", timing="rows", rate=RATE_HZ).assert_clean(TIMES, READINGS)


@pytest.mark.parametrize(("sign", "separator"), [(":", ","), ("=", " "), (": ", "\t")])
@pytest.mark.parametrize("label", ["a{axis}{sensor}", "ch{number}"])
def test_labelled_values(tmp_path, sign, separator, label):
    labels = ["t", *(label.format(axis=a, sensor=s, number=n) for n, (s, a) in enumerate(CHANNELS))]
    rows = [[name + sign + cell for name, cell in zip(labels, row, strict=True)] for row in cells(TIMES, READINGS)]
    read(save(tmp_path, "Booting: 4 sensors\n" + text(rows, separator)), units="g").assert_clean(TIMES, READINGS)


def test_shift_jis(tmp_path):
    # The second byte of 度 is the letter x, and that of ポ a bar.
    header = ["時間[s]", *(f"加速度{axis}{sensor}[g]" for sensor, axis in CHANNELS)]
    result = read(save(tmp_path, text([["衝撃レポート"], header, *cells(TIMES, READINGS)]).encode("cp932")))
    result.assert_clean(TIMES, READINGS)
    assert "Shift-JIS" in result.description


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (b"TDSm\x0e\0\0\0", "TDMS"),
        (b"MATLAB 5.0 MAT-file, Platform: PCWIN64", "MATLAB"),
        (b"\x1a\x45\xdf\xa3\x01\0", ".IDE"),
        (b"Data format edition number  :1.6\r\nLaboratory name  :Lab\r\n", "ISO-MME"),
        (b"Test object number  :1\nName of the channel  :Head X\n0.1\n0.2\n", "ISO-MME"),
    ],
)
def test_other_formats_are_named_with_a_way_to_export(tmp_path, content, name):
    assert_refused(save(tmp_path, content), name, "export", "CSV")


def test_counts_about_mid_scale_and_with_a_scale_for_each_sensor(tmp_path):
    sizes = [0.1, 0.1, 0.1, 0.2]
    sensors = [
        dict(sensor) | {"g_per_count": size, "zero_g": [4096 * size] * 3}
        for sensor, size in zip(RIG.sensors, sizes, strict=True)
    ]
    counts = np.rint(4096 + 10 * READINGS)
    rows = [[name.replace("[g]", "[counts]") for name in HEADER], *cells(TIMES, counts, reading_format="{:.0f}")]
    result = read(save(tmp_path, rows), Rig.model_validate(dict(RIG) | {"sensors": sensors}))
    np.testing.assert_allclose(result.g, counts * np.repeat(sizes, 3))
    assert not result.warnings


@pytest.mark.parametrize("form", ["named", "bare", "padded"])
def test_a_rig_with_absent_channels_needs_no_columns_for_them(tmp_path, form):
    rig = nine_accelerometers()
    present = rig.present().ravel()
    rows = [HEADER, *cells(TIMES, READINGS)][form == "bare" :]
    kept = [[row[0], *(cell for cell, has in zip(row[1:], present, strict=True) if has)] for row in rows]
    path = save(tmp_path, rows if form == "padded" else kept)
    read(path, rig, units="g").assert_clean(TIMES, READINGS * present)
    if form == "named":
        assert_refused(path, "to go with it", "channels")
