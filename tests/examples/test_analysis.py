import pytest

from examples import analysis


def test_nino3_has_the_figures_of_torrence_and_compo():
    variance, lag1, period = analysis.nino3().numbers.values()
    assert (round(variance, 2), round(lag1, 2), round(period, 1)) == (0.54, 0.72, 3.8)


def test_the_ice_is_in_anti_phase_with_the_oscillation():
    level, share, phase = analysis.baltic_ice().numbers.values()
    assert level == pytest.approx(0.747, abs=0.01)
    assert share > 0.25
    assert phase == pytest.approx(180, abs=5)


def test_the_ridge_follows_the_beats():
    assert analysis.heart_rate().numbers["median difference"] < 1.5


def test_it_draws_its_pictures(tmp_path, capsys):
    analysis.main(["--output", str(tmp_path)])
    assert len(list(tmp_path.glob("*.png"))) == capsys.readouterr().out.count("wrote") == 3
