"""Fitting a bank of models to one series, and weighing them.

It is a list of jobs, each a short search that starts from an earlier one's result. They
run in one loop, so that the smoother is compiled once.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..._core.series import Series
from ..base import AbstractSmoother, Fit
from ..mixture import Mixture, blend
from .varying.adaptive_rts import AdaptiveRTS, as_fit
from .varying.rounding import resolution_of
from .varying.rounds import Guess, Model, Round, advance
from .varying.tone import strongest
from .varying.trust import Trust, digits_left, screened


class Job(NamedTuple):
    """A search from the model that job `source` found, with these changes.

    Attributes:
        trials: How many models it may try.
        varies: What it searches besides the cutoff.
    """

    source: Any
    order: Any
    trials: Any = 1
    varies: Any = 0
    adaptation: Any = 0.0
    rounds: Any = 1


_WIDELY, _RESONANCE, _TONE, _CORRELATION = range(1, 5)
_GRID = 8
_SEARCHES = [
    Job(0, 2, _GRID + 4, _WIDELY),
    Job(0, 1, 5),
    Job(0, 3, 5),
    Job(2, 3, 22, _RESONANCE),
    Job(3, 3, 10, _TONE, rounds=3),
    Job(3, 3, 14, _CORRELATION),
]
_CANDIDATES = [
    Job(source, _SEARCHES[source].order, adaptation=a, rounds=8 if a else 3)
    for source, adaptations in [
        (1, (0, 1, 4)),
        (0, (0, 1, 2, 4)),
        (2, (0, 2)),
        (3, (0, 1)),
        (4, (0,)),
    ]
    for a in adaptations
]

# A model's score is the mean of its evidence and its foresight. Both judge the values,
# and a derivative suffers more from a wiggle. So a degree of freedom is charged extra,
# and more where the cutoff was fitted to it; and the weights are tempered. The figures
# were fitted on 400 random signals of eight kinds, none of them in the benchmark.
_PER_FREEDOM, _PER_ADAPTED_FREEDOM, _PER_ADAPTATION, _TEMPERATURE = 1.9, 0.5, 2.1, 4.8
# The evidence that correlated noise must gain. Else a rough signal would pass for it.
_CORRELATION_PRICE = 5.0


def candidate_jobs(deriv: int) -> list[Job]:
    return [job for job in _CANDIDATES if job.order >= deriv]


def _where(condition: Array, a: Any, b: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), a, b)


def _search(
    series: Series, trust: Trust, deriv: int, job: Job, start: Model
) -> tuple[Model, Round]:
    """The cutoff follows its pull. Another setting is probed, in turn with it."""
    low, high = 0.05 / series.span, 2 / series.spacing
    paired = job.varies >= _RESONANCE

    def fit(model: Model) -> Round:
        first = Guess.first(series, trust), Round.blank(series)
        return lax.fori_loop(
            0, job.rounds, lambda _, x: advance(model, series, deriv, x[0]), first
        )[1]

    def attempt(k: Array, state: tuple) -> tuple:
        model, best, gain, stride = state
        surveys = (job.varies == _WIDELY) & (k < _GRID)
        probes = paired & (k % 2 == 1)
        follows = (k > 0) & ~surveys & ~probes
        cutoff = model.cutoff * jnp.exp(
            follows * jnp.clip(gain * best.pull / (2 * job.order + 2), -1, 1)
        )
        place = (k.astype(low.dtype) + 0.5) / _GRID
        cutoff = jnp.where(surveys, 8 * low * (high / (32 * low)) ** place, cutoff)
        turn = probes * stride
        linked = job.varies == _CORRELATION
        # Stronger correlation explains more of the wiggles, so the cutoff goes down.
        trial = model._replace(
            cutoff=jnp.clip(
                cutoff * jnp.exp(-linked.astype(low.dtype) * turn / 2), low, high
            ),
            resonance=model.resonance * jnp.exp(~linked * turn),
            correlation=jnp.clip(
                1 - (1 - model.correlation) * jnp.exp(-2 * turn * linked), 0, 0.9
            ),
        )
        # With too few samples for the order, there is no fit to steer by.
        result = fit(trial)
        result = result._replace(pull=jnp.nan_to_num(result.pull, posinf=0, neginf=0))
        better = (
            (k == 0)
            | (result.evidence > best.evidence + 1e-3)
            | jnp.isnan(best.evidence)
        )
        # The secant on the pull says how far the step should have gone.
        left = result.pull / jnp.where(best.pull == 0, 1, best.pull)
        factor = jnp.where(
            better, jnp.clip(1 / jnp.maximum(1 - left, 0.25), 0.3, 4), 0.3
        )
        return (
            *_where(better, (trial, result), (model, best)),
            jnp.where(follows, jnp.clip(gain * factor, 0.1, 64), gain),
            jnp.where(probes, stride * jnp.where(better, 1.1, -0.55), stride),
        )

    one = jnp.ones_like(low)
    return lax.fori_loop(
        0, job.trials, attempt, (start, Round.blank(series), 2 * one, 0.2 * one)
    )[:2]


def _tone_price(series: Series, tone: Array) -> Array:
    """There are more frequencies to choose from, the higher it is. Zero for none."""
    return (tone > 0) * (4 + 2 * jnp.log(jnp.maximum(tone * series.span, 1)))


def _start(
    series: Series, job: Job, model: Model, source: Round
) -> tuple[Model, Array]:
    """Where a job begins, and whether it is worth doing."""
    zero = 0 * series.span
    # The sawtooth that rounding leaves on a ramp would pass for a tone.
    listens = (job.varies == _TONE) | (job.varies == _RESONANCE)
    tone, gain = lax.cond(
        listens & (model.resolution == 0),
        lambda: strongest(series, source.residual),
        lambda: (zero, zero),
    )
    model = model._replace(order=job.order, adaptation=job.adaptation)
    rings = model._replace(
        resonance=jnp.nan_to_num(source.rate, posinf=0), cutoff=0.8 * model.cutoff
    )
    # A fast oscillation may have been left whole in the residual, as if it were noise.
    missed = gain > jnp.maximum(series.n_observed / 10, _tone_price(series, tone))
    missed &= tone * series.spacing < 0.25
    rings = _where(missed, model._replace(resonance=tone, cutoff=0.7 * tone), rings)
    linked = model._replace(correlation=zero + 0.5, cutoff=0.6 * model.cutoff)
    worth = (job.varies != _TONE) | (gain > _tone_price(series, tone))
    worth &= (job.varies != _CORRELATION) | (model.correlation + model.resolution == 0)
    model = _where((job.varies == _TONE) & worth, model._replace(tone=tone), model)
    model = _where(job.varies == _RESONANCE, rings, model)
    return _where(job.varies == _CORRELATION, linked, model), worth


def _bank(
    series: Series, trust: Trust, deriv: int, plain: Model
) -> tuple[Model, Round]:
    """The result of every job, stacked, with its evidence less its charges."""
    listed = _SEARCHES + candidate_jobs(deriv)
    jobs = Job(*(np.array(x, np.int32) for x in zip(*listed, strict=True)))
    adaptations = np.array([job.adaptation for job in listed], series.y.dtype)

    def run(table: Any, now: Any) -> tuple[Any, None]:
        index, job = now
        model, source = jax.tree.map(lambda x: x[job.source], table)
        start, worth = _start(series, job, model, source)
        # The simplest candidate is always fitted, as the last resort.
        worth &= (source.evidence > -jnp.inf) | (index == len(_SEARCHES))
        job = job._replace(trials=job.trials * worth)
        model, best = _search(series, trust, deriv, job, start)
        charge = _PER_ADAPTED_FREEDOM * best.freedom * jnp.sqrt(job.adaptation)
        charge += _PER_ADAPTATION * job.adaptation + _tone_price(series, model.tone)
        usable = worth & jnp.isfinite(best.evidence)
        charge = jnp.where(usable, charge, jnp.inf)
        evidence = jnp.where(usable, best.evidence, 0) - charge
        best = best._replace(evidence=evidence, foresight=best.foresight - charge)
        return jax.tree.map(
            lambda x, new: x.at[index].set(new), table, (model, best)
        ), None

    table = jax.tree.map(
        lambda x: jnp.broadcast_to(x, (len(listed), *x.shape)),
        (plain, Round.blank(series)),
    )
    numbered = np.arange(len(listed)), jobs._replace(adaptation=adaptations)
    return lax.scan(run, table, numbered)[0]


class Weighing(AbstractSmoother):
    """Fits as the mixture would that it reports as its `choice`. It has no gradient."""

    deriv: int = eqx.field(static=True)

    @property
    def _fewest_samples(self) -> int:
        return max(self.deriv, 1) + 1

    @property
    def _highest_deriv(self) -> int:
        return self.deriv

    def _fit(self, series: Series, deriv: int) -> Fit:
        tame, trust = screened(series)
        zero, first = 0 * series.span, len(_SEARCHES)
        plain = Model(
            jnp.int32(2), 1 / series.span, zero, zero, zero, zero, resolution_of(tame)
        )
        orders = np.array([job.order for job in candidate_jobs(deriv)])

        def again(state: tuple) -> tuple:
            """Once for independent noise, and once more if it may be correlated."""
            correlation, _, kept = state
            models, rounds = _bank(
                tame, trust, deriv, plain._replace(correlation=correlation)
            )
            hint = (
                rounds.evidence[first - 1] > rounds.evidence[_SEARCHES[-1].source] + 2
            )
            following = models.correlation[first - 1]
            models, rounds = jax.tree.map(lambda x: x[first:], (models, rounds))
            evidence = rounds.evidence - _CORRELATION_PRICE * (correlation > 0)
            # A model needs a sample to spare, or there is nothing to judge it by.
            evidence = jnp.where(series.n_distinct > orders + 1, evidence, -jnp.inf)
            found = models, rounds._replace(evidence=evidence)
            wins = (correlation == 0) | (jnp.max(evidence) > jnp.max(kept[1].evidence))
            return following, hint & (following > 0.1), _where(wins, found, kept)

        none = jax.tree.map(
            lambda x: jnp.broadcast_to(x, (len(orders), *x.shape)),
            (plain, Round.blank(tame)),
        )
        models, rounds = lax.while_loop(lambda x: x[1], again, (zero, True, none))[2]
        # Correlated noise lets neighbours predict each other, and so flatters a wiggle.
        scores = jnp.where(models.correlation > 0, rounds.evidence, rounds.foresight)
        scores = (scores + rounds.evidence) / 2 - _PER_FREEDOM * rounds.freedom
        scores = jnp.where(jnp.isfinite(scores), scores, -jnp.inf)
        scores = jnp.where(jnp.max(scores) > -jnp.inf, scores, scores.at[0].set(0))
        weights = jax.nn.softmax(scores / _TEMPERATURE)
        weights = jnp.where(weights > 1e-3, weights, 0)
        weights /= jnp.sum(weights)
        fit = blend(weights, as_fit(rounds, orders[:, None], tame, series))
        return fit._replace(
            status=digits_left(series), choice=[list(x) for x in (weights, *models[1:])]
        )

    def mixture(self, choice: Any) -> Mixture:
        weights, *settings = choice
        candidates = [
            AdaptiveRTS(
                job.order,
                rounds=job.rounds,
                **dict(zip(Model._fields[1:], own, strict=True)),
            )
            for job, *own in zip(candidate_jobs(self.deriv), *settings, strict=True)
        ]
        return Mixture(candidates, weights)
