"""A CSV log in, its derivatives out.

The times are the first column of dates, or else the first column. The others hold
readings. Derivatives are per second for dates, and otherwise per unit of that column.
What was found about each sensor goes to standard error.
"""

import argparse
import codecs
import csv
import io
import os
import re
import sys
import warnings
from collections import Counter
from pathlib import Path

import jax
import pandas as pd

import jaxdiff as jd

MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
BLANKS = {"", "-", "–", "na", "n/a", "#n/a", "nan", "null", "none"}
NUMBER = r"[-+]?(?:\d[\d.,' ]*|[.,]\d+)(?:[eE][-+]?\d+)?"


def decode(data, encoding):
    marked = next((name for mark, name in MARKS.items() if data.startswith(mark)), None)
    if not marked and b"\0" in data[:2]:
        marked = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(encoding or marked or "utf-8-sig")
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise ValueError(
            f"Line {line} is not {error.encoding}. Name the encoding, as in "
            "--encoding cp1252."
        ) from None


def cells_of(text):
    """As text, with the lines' numbers for an index, less empty rows and columns."""
    lines = text.rstrip("\x1a").splitlines()
    lines = ["" if re.match(r"#|sep=", line) else line for line in lines]

    def widths(separator):
        return [len(x) for x in csv.reader(lines, delimiter=separator) if x] or [1]

    # A comma may be a decimal mark, so it is the last resort.
    usual = {x: Counter(widths(x)).most_common(1)[0][0] for x in ";\t|,"}
    separator = next((x for x, width in usual.items() if width > 1), None)
    if separator is None:
        raise ValueError("No commas, semicolons, tabs or bars divide it into columns.")
    cells = pd.read_csv(
        io.StringIO("\n".join(lines)),
        sep=separator,
        names=range(max(widths(separator))),
        dtype=str,
        keep_default_na=False,
        skip_blank_lines=False,
        skipinitialspace=True,
    ).fillna("")
    cells = cells.map(lambda x: re.sub(r"\s+", " ", x).strip().replace("−", "-"))
    cells.index += 1
    return cells.loc[(cells != "").any(axis=1), (cells != "").any()]


def split(cells):
    """The rows of readings, named by the first full row above them."""
    numeric = cells.map(lambda x: bool(re.fullmatch(NUMBER, x))).any(axis=1)
    numeric &= cells.map(lambda x: bool(re.search(r"\d", x))).sum(axis=1) > 1
    if not numeric.any():
        raise ValueError("No row has a time followed by numbers.")
    above, rows = cells.loc[: numeric.idxmax() - 1], cells.loc[numeric.idxmax() :]
    full = above[(above.iloc[:, 1:] != "").all(axis=1)]
    full = full[full.iloc[:, 0].ne("")] if full.iloc[:, 0].ne("").any() else full
    if len(above) and not len(full):
        raise ValueError("The rows above the readings do not name every column.")
    if not len(full):
        return rows.set_axis([f"column {k + 1}" for k in range(rows.shape[1])], axis=1)
    # Logs that were joined repeat their headings.
    repeats = rows.apply(tuple, axis=1).isin(set(above.apply(tuple, axis=1)))
    return rows[~repeats].set_axis(list(full.iloc[0]), axis=1)


def decimal_mark(texts):
    """The mark with which every number can be read, if there is only one."""

    def fits(mark, group):
        whole = rf"\d*|[1-9]\d{{0,2}}(?:[{group}' ]\d{{3}})+"
        return texts.str.fullmatch(rf"[-+]?(?:{whole})(?:[{mark}]\d*)?(?:[eE].*)?")

    point, comma = fits(".", ","), fits(",", ".")
    if point.all() and not (comma.all() and texts.str.contains(",").any()):
        return "."
    if comma.all() and not point.all():
        return ","
    odd = texts[texts.str.contains(",") | ~point].iloc[0]
    raise ValueError(
        f"It is unclear how to read {odd!r}. Pass --decimal . or --decimal ,"
    )


def refuse(column, wrong, what):
    if wrong.any():
        line = wrong.idxmax()
        raise ValueError(f"Line {line} has {column[line]!r} for {column.name}, {what}")


def numbers(column, mark):
    plain = column.str.replace("[,' ]" if mark == "." else "[.' ]", "", regex=True)
    values = pd.to_numeric(plain.str.replace(",", "."), errors="coerce")
    wrong = ~column.str.lower().isin(BLANKS) & ~(values.abs() < float("inf"))
    refuse(column, wrong, "which is not a finite number.")
    return values.astype(float)


def dates(column, order):
    refuse(column, column == "", "but every row needs a time.")
    if column.str.fullmatch(r"\d+:\d\d:\d\d([.,]\d+)?").all():
        return pd.to_timedelta(column.str.replace(",", "."))
    texts = column.str.replace(r"(:\d\d),(\d)", r"\1.\2", regex=True)
    parts = texts.str.extract(r"^(\d\d?)[./-](\d\d?)[./-]\d\d").dropna().astype(int)
    if len(parts) and not order:
        if (parts[0] > 12).any() == (parts[1] > 12).any() and (
            parts[0] != parts[1]
        ).any():
            raise ValueError(
                f"{column[parts.index[0]]!r} may have the day or the month first. Pass "
                "--first day or --first month."
            )
        order = "day" if (parts[0] > 12).any() else "month"
    with warnings.catch_warnings(action="ignore"):
        times = pd.to_datetime(
            texts,
            errors="coerce",
            format="mixed",
            dayfirst=order == "day" and len(parts) > 0,
            utc=True,
        )
    refuse(column, times.isna(), "which is not a time.")
    # Times go out as they came: with no zone, with their one offset, or else in UTC.
    zone = r"\d:\d\d(?::\d\d)?(?:\.\d+)? ?(Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)$"
    zones = texts.str.extract(zone)[0]
    if zones.nunique() == 1 and zones.notna().all():
        return times.dt.tz_convert(pd.Timestamp(f"2000-01-01 00:00 {zones.iloc[0]}").tz)
    return times if zones.notna().any() else times.dt.tz_localize(None)


def read_log(path, encoding=None, decimal=None, first=None):
    rows = split(cells_of(decode(Path(path).read_bytes(), encoding)))
    columns = [rows.iloc[:, k] for k in range(rows.shape[1])]
    dated = [x.str.contains(r"\d:\d\d|\d[-/.]\d+[-/.]\d").mean() > 0.5 for x in columns]
    clock = columns.pop(dated.index(True) if any(dated) else 0)
    is_number = clock.str.fullmatch(NUMBER) & ~clock.str.fullmatch(r"\d+\.\d+\.\d+")
    counted = is_number.mean() > 0.5
    words = [x for x in columns if not x.str.fullmatch(NUMBER).any()]
    for column in words:
        print(f"Left out {column.name}, which holds no numbers.", file=sys.stderr)
    columns = [x for x in columns if x.str.fullmatch(NUMBER).any()]
    texts = pd.concat([*columns, *[clock] * int(counted)], ignore_index=True)
    mark = decimal or decimal_mark(texts[texts.str.fullmatch(NUMBER)])
    times = numbers(clock, mark) if counted else dates(clock, first)
    refuse(clock, times.isna(), "but every row needs a time.")
    log = pd.concat([numbers(x, mark) for x in columns], axis=1).set_index(times)
    # A copy of a row is no second measurement.
    return log[~rows.duplicated().to_numpy()]


def column_of(est, k):
    return jax.tree.map(lambda x: x[..., k], est)


def draw(log, est, path):
    import matplotlib.pyplot as plt

    size, shape = (7 * log.shape[1], 6), (2, log.shape[1])
    figure, axes = plt.subplots(
        *shape, figsize=size, sharex=True, squeeze=False, layout="constrained"
    )
    for k, name in enumerate(log.columns):
        jd.plot.estimate(column_of(est, k), log.iloc[:, k], log.index, ax=axes[:, k])
        axes[0, k].set_title(name)
    figure.savefig(path, dpi=120)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("log", help="a CSV file; the result goes to standard output")
    parser.add_argument("--encoding", help="if it is neither UTF-8 nor UTF-16")
    parser.add_argument("--decimal", choices=[".", ","], help="if that is ambiguous")
    parser.add_argument("--first", choices=["day", "month"], help="in a date, likewise")
    parser.add_argument("--deriv", type=int, default=1, help="2 for an acceleration")
    parser.add_argument("--bandlimit", type=float, help="the signal's top frequency")
    parser.add_argument("--noise", type=float, help="the sensor's standard deviation")
    parser.add_argument("--plot", help="a picture to save, such as log.png")
    args = parser.parse_args()
    jd.enable_cache()
    known = {"deriv": args.deriv, "bandlimit": args.bandlimit, "noise": args.noise}
    try:
        log = read_log(args.log, args.encoding, args.decimal, args.first)
        est = jd.differentiate(log, **known)
        if args.plot:
            draw(log, est, args.plot)
    except (OSError, LookupError, ValueError, csv.Error) as error:
        sys.exit(f"{args.log}: {error}")
    table = est.to_pandas().swaplevel(axis=1)
    for k, name in enumerate(log.columns):
        few = est.status[k] == jd.Status.too_few_samples
        found = "It has too few readings." if few else column_of(est, k).findings
        print(f"{name}:\n{found}\n", file=sys.stderr)
    table.columns = [f"{name} {part}" for name, part in table.columns]
    try:
        table.to_csv(sys.stdout, lineterminator="\n")
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader, such as head, has seen enough. Python would flush again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


if __name__ == "__main__":
    main()
