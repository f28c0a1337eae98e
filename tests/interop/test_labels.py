import dask.array as da
import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import jaxdiff as jd

from ..helpers import assert_close

pytestmark = pytest.mark.xdist_group("RTS")

METHOD = jd.RTS(2, cutoff=0.1)
DATES = pd.date_range(
    "2024-03-31", periods=60, freq="s", tz="Europe/Paris", name="when"
)
LINES = np.arange(60.0)[:, None] * [1, 2, 3]


def test_a_series_gets_its_index_back_in_its_order(rng):
    index = pd.Index(rng.permutation(np.arange(100, 160)), name="frame")
    table = METHOD(pd.Series(2.0 * index, index)).to_pandas()
    assert list(table) == ["value", "derivative", "std"]
    pd.testing.assert_index_equal(table.index, index)
    assert_close(
        (table.value.to_numpy(), table.derivative.to_numpy()),
        (2.0 * index.to_numpy(), 2),
    )


def test_a_frame_gets_an_outer_level_of_columns():
    frame = pd.DataFrame(LINES, DATES, pd.Index(list("abc"), name="sensor"))
    est = METHOD(frame)
    pd.testing.assert_frame_equal(est.to_pandas()["value"], frame, atol=1e-9)
    slopes = est.to_xarray().derivative
    assert slopes.dims == ("when", "sensor")
    assert_close(slopes.sel(sensor="b").values, 2)


def test_xarray_keeps_its_coordinates_even_from_dask():
    coords = {
        "when": DATES.tz_localize(None),
        "height": ("sensor", [5, 6, 7], {"unit": "m"}),
    }
    y = xr.DataArray(LINES, coords, ("when", "sensor"))
    for given in (y, y.chunk()):
        xr.testing.assert_allclose(
            METHOD(given, axis="when").to_xarray().value, y, atol=1e-9
        )


def test_polars_comes_in_with_dates_and_nulls():
    frame = pl.DataFrame(LINES, list("abc")).with_columns(
        pl.col("a").replace(5.0, None)
    )
    times = pl.Series(DATES.to_pydatetime().tolist())
    slopes = METHOD(frame, times).to_pandas()["derivative"]
    assert list(slopes) == list("abc") and slopes.index[0] == DATES[0]
    assert_close(slopes.to_numpy(), np.tile([1, 2, 3], (60, 1)))
    with pytest.raises(TypeError, match="Pass that as t"):
        METHOD(frame.with_columns(when=times))


def test_a_transform_drops_the_labels():
    est = METHOD(pd.Series(LINES[:, 0], DATES))
    assert list(jax.jit(lambda x: x)(est).to_pandas().index) == list(range(60))


def test_lazy_works_chunk_by_chunk_and_flags_a_chunk_of_bad_series():
    y = np.hstack([LINES, np.full((60, 3), np.nan)])
    y = xr.DataArray(da.from_array(y, (60, 3)), {"t": np.arange(60) / 2}, ("t", "k"))
    est = jd.lazy(METHOD, y, axis="t")
    assert est.derivative.chunks == y.chunks
    est = est.compute()
    assert est.status.values.tolist() == [0] * 3 + [jd.Status.too_few_samples] * 3
    assert_close(est.derivative.values[:, :3], np.tile([2, 4, 6], (60, 1)))
    with pytest.raises(ValueError, match="whole series"):
        jd.lazy(METHOD, y.chunk(t=20))


def test_series_of_different_lengths_are_each_as_if_alone(noisy, capsys):
    y, t = noisy
    dated = pd.Series(LINES[:9, 1], DATES[:9])
    ys, ts = [y, y[:1], dated, y[:40], y[::-1]], [t, t[:1], None, 0.5, t[::-1]]
    found = jd.batched(METHOD, ys, ts, memory=900_000, progress=True)
    assert "2/2" in capsys.readouterr().err
    assert found[1].status == jd.Status.too_few_samples
    assert found[2].to_pandas().index.equals(dated.index)
    short = METHOD(np.r_[y[:40], np.full(20, np.nan)], 0.5).derivative[:40]
    whole = METHOD(y, t).derivative
    slopes = tuple(found[k].derivative for k in (0, 2, 3, 4))
    assert_close(slopes, (whole, 2, short, whole[::-1]), 1e-8)
    with pytest.raises(ValueError, match="In series 1: t has 60 entries"):
        jd.batched(METHOD, [y, y[:5]], [t, t])
    with pytest.raises(ValueError, match="but memory is 1,000"):
        jd.batched(METHOD, [y], memory=1000)


def test_pysindy_finds_an_oscillator_with_our_derivatives(noisy):
    import pysindy

    t = noisy[1]
    x = np.stack([np.sin(2 * t), np.cos(2 * t)], 1)
    method = jd.for_pysindy(jd.RTS(2, cutoff=20))
    model = pysindy.SINDy(None, pysindy.IdentityLibrary(), method).fit(x, t)
    assert_close(model.coefficients(), np.array([[0, 2], [-2, 0]]), 1e-3)


def test_new_times_need_a_zone_if_the_samples_have_one():
    with pytest.raises(ValueError, match="time zone"):
        METHOD(pd.Series(LINES[:, 0], DATES), at=DATES[:2].tz_localize(None))


def test_a_list_survives_a_bad_series_that_is_alone_in_its_part():
    bad, good = jd.batched(METHOD, [[1.0], np.arange(70.0)], 0.5)
    assert bad.status == jd.Status.too_few_samples
    assert_close(good.derivative, 2, 1e-8)
