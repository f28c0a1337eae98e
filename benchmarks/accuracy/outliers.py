"""The error of a tuned `RobustRTS` with 1% outliers, over that of `RTS` with none."""

import jax
import numpy as np

import jaxdiff as jd

STEP = 0.01


def main(seeds: int = 10) -> None:
    jax.config.update("jax_enable_x64", True)
    t = np.arange(400) * STEP
    ratios = []
    for signal in (make(t) for make in jd.signals.ALL.values()):
        errors = []
        for seed in range(seeds):
            first, second = jax.random.split(jax.random.key(seed))
            y = jd.signals.add_noise(first, signal.value)
            jobs = (jd.RobustRTS, jd.signals.add_outliers(second, y)), (jd.RTS, y)
            fits = [jd.tune(cls, x, STEP).method(x, STEP) for cls, x in jobs]
            errors.append([jd.metrics.rmse(x.derivative, signal[1]) for x in fits])
        ratios.append(np.divide(*np.mean(errors, 0)))
    print(f"{np.exp(np.log(ratios).mean()):.3f}")


if __name__ == "__main__":
    main()
