"""The faces from a Zarr store through `distl1 fit --workers 2`: python benchmarks/main_job.py"""

import subprocess
import sys
import tempfile

import numpy as np
import zarr
from experiments import EXPERIMENTS, error

import distl1


def main() -> None:
    experiment = EXPERIMENTS["E5"]
    X, truth = experiment.make(0)
    for masked in (0.0, 0.1):
        with tempfile.TemporaryDirectory() as folder:
            source, output = f"{folder}/X.zarr", f"{folder}/fit.zarr"
            group = zarr.create_group(source)
            group.create_array("X", data=X.astype("u1"), chunks=(4096, 64))
            if masked:
                group.create_array("W", data=np.random.default_rng(1).random(X.shape) >= masked)
            command = ["fit", source, f"--rank={experiment.rank}", "--workers=2", "-o", output]
            subprocess.check_output([sys.executable, "-m", "distl1", *command])
            fit = distl1.load(output)
        found = error(fit.U @ fit.V.T, truth)
        print(f"{masked:.0%} masked: error {found:.4f}, beside the paper's {experiment.paper}")


if __name__ == "__main__":
    main()
