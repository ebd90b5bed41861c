import numpy as np
import pytest
import torch

from examples.earthquake import judge, records, survey
from examples.earthquake.__main__ import main
from examples.earthquake.adjustment import Baseline
from examples.earthquake.matching import Comb
from examples.earthquake.spectrum import ResponseSpectrum

from ..helpers import slow_everywhere

VALUES = [0.01, -0.25, 0.125, -0.5, 0.0625]


@pytest.fixture(scope="module")
def record():
    whole = records.read_record(records.el_centro())
    return whole._replace(acceleration=whole.acceleration[:1500])


def test_the_judge_knows_resonance():
    tone = records.Record(np.sin(2 * np.pi * np.arange(4000) * 0.01), 0.01, "")
    assert judge.response_spectrum(tone, np.array([1.0, 0.01]), 0.05) == pytest.approx(
        [10, 1], rel=2e-3
    )


def test_vr_rows_give_the_stepped_oscillators_spectrum(record):
    periods = np.geomspace(0.05, 6, 25)
    got = ResponseSpectrum(periods, 0.05, record.dt)(torch.from_numpy(record.acceleration))[0]
    np.testing.assert_allclose(got, judge.response_spectrum(record, periods, 0.05), rtol=0.01)


@slow_everywhere
def test_a_match_is_close_and_usable(record, tmp_path):
    records.write_record(tmp_path / "in.AT2", record)
    target = records.design_spectrum(1.5, 0.5)
    np.savetxt(tmp_path / "target.csv", np.transpose(target), delimiter=",", header="T,PSA (g)")
    paths = [
        f"--record={tmp_path}/in.AT2",
        f"--target={tmp_path}/target.csv",
        f"--output={tmp_path}/out.AT2",
    ]
    main(
        [
            *paths,
            "--settings.longest=2",
            "--settings.oscillators=240",
        ]
    )
    matched, periods = records.read_record(tmp_path / "out.AT2"), np.geomspace(0.02, 2, 700)
    misfit = abs(judge.response_spectrum(matched, periods, 0.05) / target.at(periods) - 1)
    assert np.median(misfit) < 0.01
    assert misfit.max() < 0.04
    assert abs(matched.acceleration).max() == pytest.approx(0.6, rel=0.15)
    assert all(abs(series[-1]) < 1e-4 * abs(series).max() for series in judge.motion(matched))
    assert abs(judge.arias_build_up(matched) - judge.arias_build_up(record)).max() < 0.05
    assert (matched.dt, matched.title) == (record.dt, record.title)
    assert (tmp_path / "out.png").exists()


def test_the_rivals_are_the_largest_peaks():
    kick = torch.zeros(1000, dtype=torch.float64).index_fill(0, torch.tensor(100), 1)
    rivals = ResponseSpectrum(np.array([0.3, 1.0]), 0.05, 0.01).peaks(kick).rivals
    np.testing.assert_allclose(rivals[1:] / rivals[:-1], np.exp(-0.05 * np.pi), rtol=0.02)


@pytest.mark.parametrize(("size", "softness", "raised"), [(1, 0.5, 1), (1, 0, 0), (1e4, 0.5, 0)])
def test_only_a_soft_shortfall_raises_a_later_peak(size, softness, raised):
    kicks = torch.zeros(1500, dtype=torch.float64)
    kicks[100], kicks[1000] = size, 0.8 * size
    comb = Comb(np.array([0.3]), records.design_spectrum(), 0.05, 0.01)
    misfit = comb.misfits(kicks.requires_grad_(), softness)[0][0]
    assert misfit.item() == pytest.approx(-comb.lack(kicks).item(), abs=1e-5)
    misfit.backward()
    assert (kicks.grad[1000] > 0.1 * kicks.grad[100]) == raised


@pytest.mark.parametrize("seconds", [10, 40, 300])
def test_the_baseline_stops_drift_and_keeps_the_motion(seconds):
    t = np.arange(0, seconds, 0.02)
    motion = 0.2 * np.sin(2 * np.pi * t) * np.exp(-(((t - 5) / 1.5) ** 2))
    drifting = torch.from_numpy(motion + 0.01 + 1e-3 * t / seconds)
    corrected = Baseline(len(t), 0.02, 6)(drifting).numpy()
    np.testing.assert_allclose(corrected, motion, atol=2e-3)
    velocity, displacement = judge.motion(records.Record(corrected, 0.02, ""))
    assert max(abs(velocity[-1]), abs(displacement[-1])) < 1e-8
    assert abs(displacement).max() < 0.06


@slow_everywhere
def test_the_survey_has_a_line_for_each_record(record, tmp_path, capsys):
    short = record._replace(acceleration=record.acceleration[:700:2], dt=0.02, title="short")
    records.write_record(path := tmp_path / "in.AT2", short)
    survey.main([str(path), str(path), "--steps=2", "--design", "1.5", "0.5"])
    *_, first, second = (line.split("|") for line in capsys.readouterr().out.splitlines())
    assert first[1:3] == ["short", "0.04 s"]
    assert first[:7] == second[:7]


def columns(separator, header="", scale=1):
    return header + "".join(f"{0.02 * i}{separator}{v * scale}\n" for i, v in enumerate(VALUES))


@pytest.mark.parametrize(
    "text",
    [
        columns(","),
        columns(", ", "Séisme 1940\n\ntime,acc (g)\n"),
        columns(";", "t;a\n").replace(".", ","),
        columns("\t", "5\n# remark\n") + "\t\n\n",
        columns("   ", "NPTS= 5, DT= .02\n").replace("-", "\u2212"),
        columns(" ", "acceleration in cm/s2\n", 980.665),
        '"t","a"\n' + "".join(f'"{0.02 * i}","{v}",\n' for i, v in enumerate(VALUES)),
        "PEER\nx\nIN UNITS OF G\nNPTS=  5, DT= .0200 SEC\n .1E-01-.25E+00 .125\n-.5D0 .0625 0.0\n",
        "PEER\nx\nIN UNITS OF G\n  5  0.02  NPTS, DT\n0.01 -0.25\n0.125 -0.5\n0.0625",
    ],
)
@pytest.mark.parametrize(
    ("encoding", "end"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r")]
)
def test_records_as_engineers_save_them(tmp_path, text, encoding, end):
    (path := tmp_path / "record").write_bytes(text.replace("\n", end).encode(encoding))
    got = records.read_record(path)
    assert got.dt == 0.02
    np.testing.assert_allclose(got.acceleration, VALUES)


@pytest.mark.parametrize(
    "text",
    [
        "0.5 1\n2 0.25\n",
        "El Centro, 1940\n0.5,1\n2,0.25\n",
        "psa,period\n1,0.5\n0.25,2\n",
        "T (s);Sa\n2;0,25\n0,5;1\n",
        "Frequency (Hz),PSA (m/s^2)\n0.5,2.4516625\n2,9.80665",
    ],
)
def test_targets(tmp_path, text):
    (path := tmp_path / "target").write_text(text)
    np.testing.assert_allclose(records.read_target(path), [[0.5, 2], [1, 0.25]])


@pytest.mark.parametrize(
    ("reader", "text", "message"),
    [
        (records.read_record, "", "no line of numbers"),
        (records.read_record, "0.1\n0.2\n", "no time step; give it with --dt"),
        (records.read_record, columns(",") + "0.5,1\n", "even steps.*0.5"),
        (records.read_record, columns(",") + "0.1,n/a\n", "line 6: column 2 is 'n/a'"),
        (records.read_record, "-0.02,n/a\n" + columns(","), "line 1"),
        (records.read_record, "t,a\n#DIV/0!,1\n" + columns(","), "line 2"),
        (records.read_record, "t,a\n,1\n" + columns(","), "line 2"),
        (records.read_record, "NPTS= 9, DT= .01\n1 2 3\n", "NPTS=9 but holds 3"),
        (records.read_record, "VELOCITY\nNPTS= 3, DT= .01\n1 2 3\n", "velocity"),
        (records.read_record, "0 1 2\n1 1 2\n", "2 columns.*--column"),
        (records.read_record, "0 0\n0.01 0\n", "no motion"),
        (records.read_target, "1 0.1\n3 0.2\n2 0.3\n", "periods in order"),
        (records.read_target, "PK\0\0\0", "not a text file"),
        (lambda p: records.read_target(p).at(np.array([0.05, 6])), "0 1\n4 1", "covers 0 to 4 s"),
    ],
)
def test_bad_files_name_the_cause(tmp_path, reader, text, message):
    (path := tmp_path / "file").write_text(text)
    with pytest.raises(ValueError, match=message):
        reader(path)
