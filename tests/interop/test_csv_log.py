"""The reading in `examples/csv_log.py`."""

import runpy

import numpy as np
import pytest

from ..helpers import ROOT

read_log = runpy.run_path(str(ROOT / "examples/csv_log.py"))["read_log"]

PLAIN = "time,höhe\n2024-02-13 10:00:00,1201.5\n2024-02-13 10:00:02,\n"
PLAIN += "2024-02-13 10:00:03,-0.25\n"
GERMAN = PLAIN.replace(",", ";").replace(".", ",").replace("2024-02-13", "13.02.2024")


@pytest.mark.parametrize(
    "data",
    [
        PLAIN.encode(),
        PLAIN.replace("\n", "\r\n\r\n").encode("utf-8-sig"),
        PLAIN.replace(",", "\t").encode("utf-16"),
        ("Flight 7\n\n" + PLAIN.replace("he\n", "he\n,(m)\n") + ",\n").encode(),
        GERMAN.encode(),
        "\n".join(",".join(x.split(",")[::-1]) for x in PLAIN.splitlines()).encode(),
        GERMAN.replace("1201", "1.201").encode(),
        PLAIN.replace("2024-02-13", "2/13/2024").encode(),
    ],
)
def test_a_log_reads_the_same_however_it_was_saved(tmp_path, data):
    (tmp_path / "log.csv").write_bytes(data)
    log = read_log(tmp_path / "log.csv")
    np.testing.assert_array_equal(log["höhe"], [1201.5, np.nan, -0.25])
    assert list(log.index.strftime("%m-%d %S")) == ["02-13 00", "02-13 02", "02-13 03"]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (PLAIN.encode("cp1252"), "Line 1 is not utf-8"),
        (GERMAN.replace("13.", "01.").encode(), "day or the month first"),
        (b"t;x\n1;1,234\n2;2,345\n", "--decimal"),
        (PLAIN.replace("-0.25", "oops").encode(), "Line 4 has 'oops'"),
        (b"", "No commas"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named(tmp_path, data, message):
    (tmp_path / "log.csv").write_bytes(data)
    with pytest.raises(ValueError, match=message):
        read_log(tmp_path / "log.csv")


@pytest.mark.parametrize("zone", ["", "+02:00", "-05:30"])
def test_times_keep_the_zone_that_they_came_with(tmp_path, zone):
    times = [f"2024-02-13 10:00:0{k}{zone}" for k in range(3)]
    (tmp_path / "log.csv").write_text("time,x\n" + "".join(f"{t},1\n" for t in times))
    assert list(map(str, read_log(tmp_path / "log.csv").index)) == times
