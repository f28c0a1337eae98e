"""Score `differentiate` on real recordings: `python -m benchmarks.accuracy.real`."""

import jax
import numpy as np
import pandas as pd

import jaxdiff as jd

from ..study.report import markdown
from .recordings import load
from .scoring import best_rts, geometric, lengthened, score


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    rows, recordings = {}, load()
    longest = max(len(x.t) for x in recordings.values())
    for name, (t, y, reference, deriv, _) in recordings.items():
        best, cutoff = best_rts(y, t, reference, deriv)
        t, y, reference = lengthened(longest, t, y, reference)
        ours = [
            score(jd.differentiate(y, t, deriv=deriv, bandlimit=limit), reference).error
            for limit in (None, cutoff)
        ]
        tuned = jd.tune(jd.RTS, y, t, deriv=deriv).method(y, t, deriv=deriv)
        errors = *ours, np.sqrt(np.nanmean((tuned.derivative - reference) ** 2))
        names = "Told nothing", "With `bandlimit`", "`tune(RTS)`"
        rows[name] = {k: x / best for k, x in zip(names, errors, strict=True)}
    table = pd.DataFrame(rows).T
    table.loc["Geometric mean"], table.loc["Worst"] = (
        table.apply(geometric),
        table.max(),
    )
    print(markdown(table.rename_axis("Recording")), end="\n\n")
    print(*dict.fromkeys(x.credit for x in recordings.values()), sep="\n")


if __name__ == "__main__":
    main()
