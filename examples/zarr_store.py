"""Differentiate a Zarr store that is larger than the memory allowed. Needs `dask`."""

import argparse
import tempfile
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr
from dask.distributed import Client, LocalCluster, progress

import jaxdiff as jd

LENGTH, CHUNK = 4000, 250


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=100_000, help="16 kB each")
    parser.add_argument("--memory", default="1.2GB", help="of the one worker")
    args = parser.parse_args()
    jd.enable_cache()

    t = np.arange(LENGTH) * 0.01
    noise = da.random.default_rng(0).standard_normal(
        (LENGTH, args.series), dtype=np.float32, chunks=(-1, CHUNK)
    )
    samples = np.float32(np.sin(t))[:, None] + 0.05 * noise
    samples = xr.DataArray(samples, {"time": t}, ("time", "sensor"), name="reading")

    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(
            n_workers=1,
            threads_per_worker=1,
            memory_limit=args.memory,
            host="127.0.0.1",
            dashboard_address=None,
        ) as cluster,
        Client(cluster) as client,
    ):
        given, result = Path(folder, "given.zarr"), Path(folder, "result.zarr")
        samples.to_zarr(given, consolidated=False)
        print(f"Store: {samples.nbytes / 1e9:.2f} GB. Limit: {args.memory}.")

        readings = xr.open_zarr(given, consolidated=False).reading
        est = jd.lazy(jd.RTS(cutoff=0.5), readings, axis="time")
        job = est[["derivative", "status"]].to_zarr(
            result, compute=False, consolidated=False
        )
        progress(job := client.compute(job))
        job.result()

        slopes = xr.open_zarr(result, consolidated=False).derivative
        error = np.sqrt(((slopes - np.cos(slopes.time)) ** 2).mean())
        print(f"\nRMSE of the derivative: {float(error):.4f}")


# Dask's worker imports this file again.
if __name__ == "__main__":
    main()
