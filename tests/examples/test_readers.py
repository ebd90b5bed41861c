"""The files in `inputs` are invented, and each stands for a kind that programs write."""

from pathlib import Path

import numpy as np
import pytest
import scipy.io

from examples import demo
from examples.common.recordings import read_recording
from examples.common.sampling import Wishes, time_column
from examples.common.text import InputError
from examples.earthquake import records

INPUTS = Path(__file__).parent / "inputs"
WAVE = np.sin(np.arange(300) / 3).round(4)


@pytest.fixture
def written(tmp_path):
    def write(text, name="file.csv"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return write


def table(header, times, separator=","):
    return "\n".join([header, *(f"{t}{separator}{v}" for t, v in zip(times, WAVE, strict=False))])


@pytest.mark.parametrize(
    ("name", "rate", "first"),
    [
        ("apple_watch.csv", 512, [-90.124]),
        ("apple_watch_decimal_comma.csv", 512, [-90.124]),
        ("brainflow.csv", 250, [-10, -3]),
        ("iso.csv", 250, [-0.1]),
        ("matlab.mat", None, [-20]),
        ("matlab_column.mat", 250, [-0.1]),
        ("one_column_decimal_comma.csv", None, [-0.1]),
        ("one_column_header_0.csv", None, [4.9]),
        ("one_row_ascii.dat", 250, [-0.1]),
        ("openbci.txt", 250, [-10, -3]),
        ("pandas_index.csv", 250, [-0.1]),
        ("pandas_series.csv", None, [-0.1]),
        ("physionet_seconds.csv", 360, [-0.1, -0.03]),
        ("prices.csv", None, [99.9, 100.9, 98.9, 100.4, 1000]),
        ("sample_number.csv", None, [1004, 1018]),
        ("text_column.csv", 250, [-0.1]),
        ("time_ms.csv", 250, [-0.1]),
        ("time_signal.npy", 250, [-0.1]),
        ("two_leads_no_time.csv", None, [-0.1, -0.03]),
    ],
)
def test_signals(name, rate, first):
    recording = read_recording(INPUTS / f"s_{name}", Wishes())
    assert (recording.rate, recording.samples.shape) == (rate, (len(first), 400))
    assert recording.samples[:, 0] == pytest.approx(first)
    assert read_recording(INPUTS / f"s_{name}", Wishes(123)).rate == 123


def test_edf_and_matlab_structures(tmp_path):
    recording = read_recording(INPUTS / "s_kardia.edf", Wishes())
    assert (recording.rate, recording.unit(0), recording.began.hour) == (300, "mV", 10)
    (tmp_path / "cut.edf").write_bytes((INPUTS / "s_kardia.edf").read_bytes()[:-100])
    with pytest.raises(InputError, match="cannot be read as EDF"):
        read_recording(tmp_path / "cut.edf", Wishes())
    scipy.io.savemat(path := tmp_path / "a.mat", {"d": {"Fs": 500, "x": WAVE}, "beats": [3, 9]})
    with pytest.raises(InputError, match=r"unequal lengths.*--column"):
        read_recording(path, Wishes())
    assert read_recording(path, Wishes(columns=("d.x",))).rate == 500


@pytest.mark.parametrize(
    ("text", "rate"),
    [
        (table("t,x", [f"{i / 256:.3f}" for i in range(300)]), 256),
        (table("t,x", [f"{i / 2000:.3f}" for i in range(300)]), 2000),
        (table("time_us;x", range(500, 10**6, 2500), ";").replace(".", ","), 400),
        (table("stamp,x", range(16 * 10**11, 17 * 10**11, 8)), 125),
        (
            table(
                "at x",
                [f"23:59:{i / 5:04.1f}" for i in range(150, 300)]
                + [f"00:00:{i / 5:04.1f}" for i in range(150)],
                " ",
            ),
            5,
        ),
        (table("clock\tx", [f"0:{i / 100:06.3f}" for i in range(300)], "\t"), 100),
        (table("when,x", [f"01/02/2020 10:{i // 60:02}:{i % 60:02}" for i in range(300)]), 1),
        (table("t,x", [f"0 days 00:00:{i / 250:09.6f}" for i in range(300)]), 250),
        (
            table(
                "t,x",
                [
                    f"{(718 + i) // 60 % 12 or 12}:{(58 + i) % 60:02}:00 {'AP'[i > 1]}M"
                    for i in range(300)
                ],
            ),
            pytest.approx(1 / 60),
        ),
        (table("time,x", [f"{4 * i} ms" for i in range(300)]), 250),
        (
            table("t_ms;x", [f"{900 + 4 * i:,}".replace(",", "\u202f") for i in range(300)], ";"),
            250,
        ),
        (table("t,bar,x", [f"{i / 4},1m" for i in range(300)]), 4),
        (table("SAMPLING_INTERVAL_MS: 4\nindex,x", range(300)), 250),
        (",".join(map(str, WAVE)), None),
        (" ".join(map(str, np.arange(300) / 4)) + "\n" + " ".join(map(str, WAVE)), 4),
        (table("# fs = 1.5 kHz\nindex,x", range(300)), 1500),
        (table('"x"', [f'"{i}"' for i in range(1, 301)]), None),
    ],
)
def test_times_of_every_kind(written, text, rate):
    recording = read_recording(written(text), Wishes())
    assert recording.rate == rate
    np.testing.assert_array_equal(recording.samples, [WAVE])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (table("t,x", np.delete(np.arange(301), 150) / 100), "line 152.*even steps"),
        (table("t,x", (np.delete(np.arange(301), 5) / 360).round(3)), "line 7.*even steps"),
        (table("t,x", np.insert(np.arange(300), 9, 9) / 100), "line 12.*even steps"),
        (table("", np.delete(np.arange(301), 150) / 4), "even steps"),
        (table(",x", np.delete(np.arange(301), 150)), "counts the rows.*149 to 151"),
        ("a,b\n1.5,2\n,\n3,1\n2,5", "line 3"),
        ("t,x\nabout 0.1,2\n0.2,3\n0.3,1", "line 2"),
        ("time\n0.1\n0.2\n0.3", "only times"),
        ("a\tb\n1,234\t1.234", "both 1,234 and 1.234; give --decimal"),
        ("x\nnan\n1.5\n2\n", "line 2"),
        ("# missing_value: -999\nx\n1.5\n-999.0\n2\n", "line 4"),
        ("t;x\n0;1 mV\n1;2 mV\n2;3 V\n", "line 4: the unit changes from mV to V"),
        ("t;x\n0;1\n1;2 mV\n2;3\n", "line 3: the unit changes from none to mV"),
        ("x\n1.5\n\n2\n3\n", "line 3"),
        ("12,5\n3,25\n7,5\n", "one number or two; give --decimal"),
        (table("Sample rate: 100 Hz\ntime,x", range(0, 3000, 10)), "100 Hz, but.*--time-unit"),
    ],
)
def test_gaps_and_doubts_are_refused(written, text, message):
    with pytest.raises(InputError, match=message):
        read_recording(written(text), Wishes())


@pytest.mark.parametrize(
    "text",
    [
        "a;b\n99,904 mV;1 000",
        "a;b\n99,904;1.000",
        'a,b\n99.904,"1,000.0"',
        "a,b\n\uff19\uff19.904,1e3",
    ],
)
def test_marks_between_thousands(written, text):
    assert read_recording(written(text), Wishes()).samples.tolist() == [[99.904], [1000]]


def test_options_overrule(written):
    path = written(table("t,x", np.delete(np.arange(301), 150) * 4))
    with pytest.raises(InputError, match="even steps"):
        read_recording(path, Wishes(250))
    assert read_recording(path, Wishes(250, time_column="none")).samples.shape == (1, 300)
    assert (
        read_recording(written(table("t,x", range(0, 1200, 4))), Wishes(time_unit="ms")).rate == 250
    )
    path = written("12,5\n3,25\n7,5\n")
    assert read_recording(path, Wishes(decimal=",")).samples.tolist() == [[12.5, 3.25, 7.5]]
    assert read_recording(path, Wishes(decimal=".", skip_lines=0)).samples.tolist() == [
        [12, 3, 7],
        [5, 25, 5],
    ]
    prices = INPUTS / "s_prices.csv"
    assert read_recording(prices, Wishes(columns=("close",))).samples[:, 0] == [100.4]
    with pytest.raises(InputError, match=r"--column Last is not.*5 'Close'"):
        read_recording(prices, Wishes(columns=("Last",)))


def test_the_output_keeps_the_times(written):
    sampling = read_recording(INPUTS / "s_iso.csv", Wishes()).sampling
    name, cells = time_column(sampling, np.arange(400) / 250)
    assert (name, cells[1]) == ("timestamp", "2020-01-01T10:00:00.004Z")
    sampling = read_recording(written(table("t,x", 7 + np.arange(300) / 4)), Wishes(10)).sampling
    assert time_column(sampling, np.arange(2) / 10)[1] == ["7", "7.1"]


def test_the_demo_says_what_it_understood(tmp_path, capsys):
    demo.main([str(INPUTS / "s_apple_watch.csv"), f"--output={tmp_path}/a.png"])
    assert "in µV; 400 samples; 512 Hz from the header" in capsys.readouterr().out
    demo.main([str(INPUTS / "s_prices.csv"), "--column=Close", f"--output={tmp_path}/a.png"])
    assert "'Close'; 400 samples; no rate" in capsys.readouterr().out


@pytest.mark.parametrize(
    "path", sorted(set(INPUTS.glob("r_*")) - set(INPUTS.glob("r_vel*"))), ids=lambda p: p.name
)
def test_records(path, tmp_path):
    record = records.read_record(path, 0.01 if "one_column" in path.name else None)
    assert (len(record.acceleration), record.dt) == (12, 0.01)
    assert abs(record.acceleration).max() == pytest.approx(0.2988, rel=1e-4)
    records.write_record(tmp_path / "out.csv", record)
    assert records.read_record(tmp_path / "out.csv").acceleration == pytest.approx(
        record.acceleration
    )


@pytest.mark.parametrize(
    ("header", "size"),
    [
        ("t,Acc [cm/s²]", 0.01 / 9.80665),
        ("t,a_ms2", 1 / 9.80665),
        ("t,a (ft/sec/sec)", 0.3048 / 9.80665),
        ("t,a (m·s⁻²)", 1 / 9.80665),
        ("t,accel (%g)", 0.01),
        ("t,a\ns,gal", 0.01 / 9.80665),
        ("Units: mm/s^2\nPGA = 0.3 g\nt,EW", 0.001 / 9.80665),
        ("t,Acc 180 (g)", 1),
        ("t,acc_x_g", 1),
        ("Scale factor: 1.35\nt,a (g)", 1),
        ("Scale factor: 1.0\nt,a", 1),
        ("Vs30 = 400 m/s\nt,acc (NS)", 1),
    ],
)
def test_units(written, header, size):
    record = records.read_record(written(table(header, np.arange(300) / 100)))
    assert record.acceleration == pytest.approx(WAVE * size)


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("Acceleration data in g\nt,v_cm/s", "velocity or displacement"),
        ("t,EW (cm)", "velocity or displacement"),
        ("t,disp", "velocity or displacement"),
        ("t,acc (counts)", "unknown unit 'counts'; give --unit"),
        ("t,a (0.01 g)", "scaled by a factor.*--unit '0.01 g'"),
        ("t,a (10⁻³ m/s²)", "scaled by a factor"),
        ("t,a [1e-3 m/s2]", "scaled by a factor"),
        ("t,a (g) x 1000", "scaled by a factor"),
        ("t,a (1 g = 9.81 m/s2)", "mention m/s2; give --unit"),
        ("In units of 0.001 g\nt,a", "scaled by a factor"),
        ("Units: g\nScale factor: 0.001\nt,a", "scaled by a factor"),
        ("PGA = 2.9 m/s2\nt,acc", "no unit, and the remarks mention m/s2; give --unit"),
    ],
)
def test_doubtful_units_need_the_option(written, header, message):
    with pytest.raises(InputError, match=message):
        records.read_record(path := written(table(header, np.arange(300) / 100)))
    assert records.read_record(path, unit="mg").acceleration == pytest.approx(WAVE / 1000)


def test_the_unit_may_be_in_the_cells(written):
    record = records.read_record(written("t,a\n0 s,1 mg\n0.01 s,-2 mg\n0.02 s,3 mg\n"))
    assert (record.dt, record.acceleration.tolist()) == (0.01, [0.001, -0.002, 0.003])


def test_the_unit_may_have_a_factor(written):
    path = written(table("t,a (0.01 g)", np.arange(300) / 100))
    records.write_record(path, records.read_record(path, unit="1e-2 g"))
    assert records.read_record(path).acceleration == pytest.approx(WAVE / 100)
    for wish in "0 g", "g x 100", "10^-2 g", "cm/s":
        with pytest.raises(InputError, match="is no unit of acceleration"):
            records.read_record(path, unit=wish)


def test_samples_along_the_lines_are_not_taken_for_columns(written):
    path = written("dt = 0.01\n" + "\n".join(" ".join(map(str, r)) for r in WAVE.reshape(-1, 5)))
    with pytest.raises(InputError, match="if the samples run along the lines"):
        records.read_record(path)


@pytest.mark.parametrize("title", ["", "PGA,0.4\n"])
def test_a_target_may_start_with_its_pga(written, title):
    target = records.read_target(written(f"{title}T (s),Sa (g)\nPGA,0.4\n0.5,1\n4,0.15\n"))
    np.testing.assert_array_equal(target, [[0, 0.5, 4], [0.4, 1, 0.15]])


def test_the_acceleration_is_found_among_other_columns(written):
    path = written("t,vel (cm/s),acc (g),disp (cm)\n5,1,0.1,2\n5.01,2,0.2,1\n5.02,1,0.1,3")
    records.write_record(path, records.read_record(path))
    assert path.read_text().splitlines()[:2] == ["t,acc (g)", "5.0,0.1"]


@pytest.mark.parametrize("name", ["f_hz", "pga_title", "unit_underscore"])
def test_targets(name):
    target = records.read_target(INPUTS / f"t_{name}.csv")
    assert target.at(np.array([0.2, 1])) == pytest.approx([1, 0.6], rel=1e-3)


def test_what_is_refused():
    for read, name, message in [
        (lambda path: read_recording(path, Wishes()), "s_bad.hea", "cannot be read as a WFDB"),
        (
            lambda path: read_recording(path, Wishes()),
            "s_one_column_gap.csv",
            "line 102.*50 values",
        ),
        (records.read_record, "r_vel.csv", "velocity"),
        (records.read_record, "r_vel_station_acc.VT2", "velocity"),
        (records.read_target, "t_displacement.csv", "displacement"),
        (records.read_target, "t_3col.csv", "choose one with --target-column"),
    ]:
        with pytest.raises(InputError, match=message):
            read(INPUTS / name)
    assert records.read_target(INPUTS / "t_3col.csv", "MCER Sa").acceleration.max() == 1.5


BODY = [f"{i / 100},{v}" for i, v in enumerate(WAVE)]


@pytest.mark.parametrize(
    "lines",
    [
        ["t,x", "---,---", *BODY],
        ["t,x", "-,-", *BODY],
        ['"t","x"', '"---","---"', *BODY],
        ["t,x", "-" * 20, *BODY, "-" * 20],
        ["=====", "t,x", "s,mV", "=====", *BODY, "====="],
        [line.replace(",", "   ") for line in ["t,x", "----,------", *BODY]],
        [f"| {line.replace(',', ' | ')} |" for line in ["t,x", ":---,---:", *BODY]],
        ["t,x", "(1),(2)", *BODY],
        ["t,x,note", BODY[0] + ',"lead\noff"', *(f"{row},ok" for row in BODY[1:])],
        ["note,t,x", f'"a\n\nb ""c""\n2, d",{BODY[0]}', *(f"ok,{row}" for row in BODY[1:])],
        ['t,"x\n(mV)",note', *(f'{row},"two\nlines"' for row in BODY)],
        ["t,x", *(f"{i / 100},{f'({-v})' if v < 0 else v}" for i, v in enumerate(WAVE))],
        ["t;x", *(f"{i / 100};{f'({v})' if v < 0 else v} mV" for i, v in enumerate(WAVE))],
    ],
)
def test_rules_line_breaks_and_brackets_lose_nothing(written, lines):
    recording = read_recording(written("\n".join(lines)), Wishes(columns=("x",)))
    assert recording.rate == 100
    np.testing.assert_array_equal(recording.samples, [WAVE])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n1.5,2\n---,---\n3,1\n2,5", "line 3"),
        ("a,b\n---,---\n---,---\n3,1\n2,5", "line 3"),
        ("x\n-\n1.5\n2\n", "line 2"),
        ('a,b,c\n1.5,2,"x\ny"\n3,1,z\n2,,z\n4,1,z', "line 5"),
        ('a,b,c\n1.5,,"x\ny"\n3,1,z\n2,5,z\n4,1,z', "line 2"),
        ('a,b,c\n1.5,2,z\n7,1,"x\n3,1,z\n2,5,z"\n4,1,z\n0,1,z\n5,1,z', "never closed"),
    ],
)
def test_they_hide_no_gap(written, text, message):
    with pytest.raises(InputError, match=message):
        read_recording(written(text), Wishes())
