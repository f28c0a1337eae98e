"""What `differentiate` found out about the sensor."""

import dataclasses
from itertools import islice

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from .arguments import is_traced

_ROWS = 20
_ADVICE = (
    "the samples cannot tell whether the faster movements are the signal's or "
    "the sensor's. Pass bandlimit=, the highest frequency in the signal, or noise=, "
    "the size of the sensor's error, to settle it."
)


def _cell(x: np.ndarray) -> str:
    return ("yes" if x else "no") if x.dtype == bool else f"{x:.3g}"


class Findings(eqx.Module):
    """What [`differentiate`][jaxdiff.differentiate] found, with an entry per series.

    Print it to read it as sentences, or as a table for several series. The numbers of
    a series that failed are NaN.

    Attributes:
        noise: The standard deviation of the sensor's error, in units of `y`.
        correlation_time: Of that error, in units of `t`. Zero if it is white.
        resolution: The step between rounded readings. Zero if they are not rounded.
        held: The share of the samples that only repeat an earlier reading.
        outliers: The share that are outliers or drop-outs.
        bandwidth: The average frequency up to which the signal was kept, in cycles per
            unit of `t`.
        ambiguous: Whether the samples can be read in two ways. `std` then covers both,
            except that what was left out as hum or as a start-up may be the signal.
        jumps: How often the readings jump within one step. `value` jumps with them, and
            `derivative` leaves the jumps out.
        startup: How long the sensor took to settle, in units of `t`. The readings in
            that time were ignored.

    Examples:
        >>> t = jnp.arange(400) * 0.01
        >>> y = jd.signals.add_noise(jax.random.key(0), jnp.sin(t), scale=0.01)
        >>> round(float(jd.differentiate(y, t).findings.noise), 2)
        0.01
    """

    noise: Float[Array, "..."]
    correlation_time: Float[Array, "..."]
    resolution: Float[Array, "..."]
    held: Float[Array, "..."]
    outliers: Float[Array, "..."]
    bandwidth: Float[Array, "..."]
    ambiguous: Bool[Array, "..."]
    jumps: Float[Array, "..."]
    startup: Float[Array, "..."]

    def _columns(self) -> dict[str, np.ndarray]:
        names = (field.name for field in dataclasses.fields(self))
        return {name: np.asarray(getattr(self, name)) for name in names}

    def __str__(self) -> str:
        if is_traced(self):
            return repr(self)
        return self._table() if np.ndim(self.noise) else self._sentences()

    def _sentences(self) -> str:
        if np.isnan(np.asarray(self.noise)):
            return "The series could not be used. Its status says why."
        time = float(self.correlation_time)
        colour = f"correlated over {time:.3g} units of t" if time else "uncorrelated"
        lines = [
            f"The noise has a standard deviation of {self.noise:.3g}, and is {colour}."
        ]
        if self.resolution:
            lines.append(f"The readings are rounded to steps of {self.resolution:.3g}.")
        if self.held:
            lines.append(
                f"{100 * self.held:.3g}% of the samples repeat an earlier reading."
            )
        if self.outliers:
            lines.append(
                f"{100 * self.outliers:.3g}% of the samples are outliers or drop-outs."
            )
        if self.jumps:
            lines.append(
                f"The derivative leaves out jumps in the readings: {self.jumps:.0f}."
            )
        if self.startup:
            lines.append(
                f"The first {self.startup:.3g} units of t were ignored as a start-up "
                "transient. If it is signal, pass a bandlimit= that includes it."
            )
        lines.append(
            f"The signal reaches to about {self.bandwidth:.3g} cycles per unit of t."
        )
        if self.ambiguous:
            lines.append(f"This is ambiguous: {_ADVICE}")
        return "\n".join(lines)

    def _table(self) -> str:
        columns, shape = self._columns(), np.shape(self.noise)
        rows = [["series", *columns]]
        for index in islice(np.ndindex(shape), _ROWS):
            cells = (_cell(column[index]) for column in columns.values())
            rows.append([",".join(map(str, index)), *cells])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.rjust, row, widths)) for row in rows]
        if (more := np.size(self.noise) - _ROWS) > 0:
            lines.append(f"and {more} more series")
        if columns["ambiguous"].any():
            lines.append(f"Where it is ambiguous, {_ADVICE}")
        return "\n".join(lines)
