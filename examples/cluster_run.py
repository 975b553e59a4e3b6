"""Reconstruct on a Dask cluster: ``python cluster_run.py [ADDRESS]``. Without an address it starts two workers here.

Run it in a folder that all workers see under the same name.
"""

import sys

import numpy as np
from distributed import Client

import tomogpu as tg

if __name__ == "__main__":
    A = tg.Projector(tg.ParallelBeam(np.arange(90) * np.pi / 90, (64, 64)))
    np.save("scan.npy", A.forward(tg.simulate.phantom("grains", A.grid)))

    here = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(sys.argv[1]) if sys.argv[1:] else Client(**here) as client:
        scan = {"angles": A.geometry.angles, "center": 31.5, "log": False}
        volume = tg.reconstruct("scan.npy", out="volume.zarr", client=client, overwrite=True, **scan)
    print(f"The volume is {volume.shape}, and its middle slice has a mean of {volume[32].mean():.3f}")
