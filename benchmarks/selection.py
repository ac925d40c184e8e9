"""How well rank="auto" chooses, and what it costs: python benchmarks/selection.py

Faces: Extended Yale B. Video: the shop clip of andrewssobral/lrslibrary.
"""

import time
import warnings

from experiments import faces, read, synthetic

import distl1


def main() -> None:
    warnings.simplefilter("ignore")
    found = 0
    for seed in range(100):
        rank = 1 + seed % 10
        X, _ = synthetic((200, 150), rank, 40, seed, missing=0.2, noise=0.05)
        found += distl1.factorize(X, "auto").rank == rank
    print(f"The true rank is found in {found} of 100 problems.\n")

    print("| Data | Seed | Rank | Auto | One fit | Ratio |\n|---|---|---|---|---|---|")
    for name, X in {"faces": faces(0.2, 0)[0], "video": read("video/shop.avi")}.items():
        for seed in range(3):
            began = time.perf_counter()
            rank = distl1.factorize(X, "auto", seed=seed).rank
            middle = time.perf_counter()
            distl1.factorize(X, rank, seed=seed)
            auto, one = middle - began, time.perf_counter() - middle
            print(
                f"| {name} | {seed} | {rank} | {auto:.1f} s | {one:.1f} s | {auto / one:.2f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
