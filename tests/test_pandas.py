"""What happens to pandas' objects, and to their indices of dates."""

import re
from datetime import datetime

import numpy as np
import pandas as pd
import pytest
import torch
from pandas.tseries.holiday import USFederalHolidayCalendar

from torchcwt import CWT, CWTWarning
from torchcwt.functional import cwt, denoise

DAYS = pd.date_range("2000-01-01", periods=1500)
WORKING = pd.bdate_range("2000-01-01", periods=1500)
EVEN = {
    **{
        f: pd.date_range("2000", periods=200, freq=f) for f in ("ME", "QS", "YS", "BME", "SMS", "W")
    },
    "daylight saving": pd.date_range("2000", periods=500, tz="Europe/Paris"),
    "hours": pd.date_range("2000-03-20", periods=500, freq="h", tz="Europe/Paris"),
    "working days": WORKING,
    "holidays": WORKING.difference(USFederalHolidayCalendar().holidays()),
    "a closed week": WORKING.delete(range(300, 306)).tz_localize("Asia/Shanghai"),
    "Sunday to Thursday": WORKING - pd.Timedelta(days=1),
    "newest first": WORKING[::-1],
    "periods": pd.period_range("2000", periods=200, freq="M"),
    "rounded": pd.to_timedelta(np.round(np.arange(500) / 0.36), "ms"),
    "years": pd.Index(np.round(1900 + np.arange(500) / 12, 2)),
    "periods from 1500": pd.period_range("1500", periods=300, freq="Y"),
    "periods of working days": WORKING.to_period("D"),
    "100 ns": pd.date_range("2020", periods=500, freq="100ns"),
    "epoch nanoseconds": pd.Index(1_700_000_000 * 10**9 + 100 * np.arange(500)),
    "objects with a zone": WORKING.tz_localize("Europe/London").astype(object),
    "objects from 1500": pd.Index([datetime(1500 + i, 1, 1) for i in range(99)], object),
    "counts": pd.RangeIndex(500),
    "joined counts": pd.Index([*range(100), *range(100)]),
    "names": pd.Index([f"t{i}" for i in range(100)]),
    "two levels": pd.MultiIndex.from_product([range(10), range(10)]),
}
UNEVEN = {
    "400 days": DAYS.delete(range(500, 900)),
    "one day": DAYS.delete(700),
    "400 working days": WORKING.delete(range(500, 900)),
    "many working days": WORKING[np.random.default_rng(0).random(1500) < 0.7],
    "a month": pd.period_range("2000", periods=200, freq="M").delete(50),
    "repeated": DAYS.insert(5, DAYS[5]),
    "not a time": DAYS.insert(5, pd.NaT),
    "unsorted": DAYS[np.r_[700:1500, :700]],
    "another rate": pd.to_timedelta(np.cumsum([10] * 300 + [15] * 200), "min"),
    "dropped rows": pd.RangeIndex(500).delete(range(100, 110)),
    "objects with times": DAYS.delete(700).astype(object),
    "objects with a zone": DAYS.delete(700).tz_localize("Europe/Paris").astype(object),
    "objects with NaT": DAYS.insert(5, pd.NaT).astype(object),
    "objects of durations": (DAYS - DAYS[0]).delete(700).astype(object),
    "a year of 1500": pd.period_range("1500", periods=300, freq="Y").delete(50),
    "objects": pd.Index(DAYS.delete(range(500, 900)).date),
}


def series(index):
    return pd.Series(np.sin(np.arange(len(index))), index)


@pytest.mark.parametrize("name", EVEN)
def test_an_even_index_gives_no_warning(name):
    x = series(EVEN[name])
    assert np.array_equal(cwt(x), cwt(x.to_numpy()))


@pytest.mark.parametrize("name", UNEVEN)
def test_an_uneven_index_gives_a_warning(name):
    with pytest.warns(CWTWarning, match="x has an uneven index"):
        cwt(series(UNEVEN[name]))


def test_the_warning_names_the_gap_and_its_remedy_works():
    x = series(UNEVEN["400 days"])
    for call in denoise, lambda x: cwt(x.to_frame(), dim=0), lambda x: cwt(x.to_frame().T):
        with pytest.warns(CWTWarning, match=r"from 2001-05-14 .* to 2002-06-19") as caught:
            call(x)
    remedy = re.search(r"as with (\S+),", str(caught[0].message))[1]
    assert cwt(eval(remedy, {"x": x})).shape[-1] == 1500


@pytest.mark.parametrize(
    "x", [series(DAYS), series(DAYS)[::-1], series(DAYS).astype("Float64"), series(DAYS).to_frame()]
)
def test_a_layers_advice_works(x):
    with pytest.raises(TypeError, match="not a tensor") as caught:
        CWT()(x)
    advice = re.search("convert it with (.*), or call", str(caught.value))[1]
    assert CWT()(eval(advice, {"x": x, "torch": torch})).shape[-2:] == (59, 1500)
