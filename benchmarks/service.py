"""Many clients submit small jobs to one service while a large job runs on its workers.

python benchmarks/service.py [--jobs 200] [--clients 20] [--rows 60000]
"""

import argparse
import io
import os
import re
import secrets
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import httpx
import numpy as np
import zarr

import distl1

SECONDS_BETWEEN_POLLS = 0.1
SECONDS_IN_ALL = 900
TARGET_MS = 200

Job = dict[str, Any]


def problem(shape: tuple[int, int], seed: int) -> np.ndarray:
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((shape[0], 3)) @ rng.standard_normal((3, shape[1]))
    return np.where(rng.random(shape) < 0.1, rng.uniform(-40, 40, shape), X).astype("float32")


def small_problem(number: int) -> np.ndarray:
    return problem((60, 40), number)


class Run:
    def __init__(self, url: str, token: str) -> None:
        headers = {"Authorization": f"Bearer {token}"}
        limits = httpx.Limits(max_keepalive_connections=100)
        self.http = httpx.Client(
            base_url=url, headers=headers, timeout=120, limits=limits, trust_env=False
        )
        self.deadline = time.monotonic() + SECONDS_IN_ALL
        self.latencies, self.refusals = [], []

    def pause(self) -> None:
        if time.monotonic() > self.deadline:
            raise TimeoutError(f"not done after {SECONDS_IN_ALL} s")
        time.sleep(SECONDS_BETWEEN_POLLS)

    def submit(self, name: str, **settings: object) -> str:
        """Send the job twice under one key, as a client does whose first answer was lost."""
        request = {"source": f"{name}.zarr", "output": f"fits/{name}.zarr", **settings}
        ids = []
        while len(ids) < 2:
            answer = self.http.post("/jobs", json=request, headers={"Idempotency-Key": name})
            if answer.status_code == 429:
                self.refusals.append(name)
                self.pause()
            else:
                ids.append(answer.raise_for_status().json()["id"])
        return ids[0]

    def watch(self, job_id: str, done: Callable[[Job], object]) -> Job:
        while True:
            started = time.perf_counter()
            job = self.http.get(f"/jobs/{job_id}").raise_for_status().json()
            self.latencies.append(time.perf_counter() - started)
            if done(job) or job["state"] not in ("queued", "running"):
                return job
            self.pause()

    def client(self, numbers: Iterable[int]) -> dict[int, Job]:
        ids = {number: self.submit(f"small-{number}", rank=3) for number in numbers}
        return {number: self.watch(job_id, lambda job: False) for number, job_id in ids.items()}

    def is_right(self, number: int, job: Job) -> bool:
        if job["state"] != "succeeded":
            return False
        found = np.load(io.BytesIO(self.http.get(f"/jobs/{job['id']}/factors").content))
        fit = distl1.factorize(small_problem(number), 3)
        return np.array_equal(found["U"], fit.U) and np.array_equal(found["V"], fit.V)


def measure(run: Run, log: Path, jobs: int, clients: int) -> bool:
    large = run.submit("large", rank=20, method="dc", tol=0, max_iter=10**6)
    before = run.watch(large, lambda job: job["iteration"])
    run.latencies.clear()
    started = time.perf_counter()
    with ThreadPoolExecutor(clients) as pool:
        shares = pool.map(run.client, [range(i, jobs, clients) for i in range(clients)])
        ended = {number: job for share in shares for number, job in share.items()}
    seconds, latencies = time.perf_counter() - started, 1000 * np.array(run.latencies)
    after = run.http.post(f"/jobs/{large}/cancel").json()

    right = sum(run.is_right(number, job) for number, job in ended.items())
    endings = Counter(re.findall(r"job (\w+) (?:succeeded|failed|cancelled)", log.read_text()))
    once = sum(job["attempts"] == endings[job["id"]] == 1 for job in ended.values())
    stored = sum(map(float, re.findall(r"distl1_jobs\S+ (\S+)", run.http.get("/metrics").text)))
    median, p99 = np.percentile(latencies, [50, 99])
    print(f"{jobs} jobs from {clients} clients in {seconds:.1f} s")
    print(f"answers of 429, sent again: {len(run.refusals)}")
    print(f"jobs made by {2 * jobs} submissions: {stored - 1:.0f}")
    print(f"ended exactly once: {once}; equal to factorize, bit for bit: {right}")
    print(
        f"large job meanwhile: {after['state']}, "
        f"from iteration {before['iteration']} to {after['iteration']}"
    )
    print(
        f"{len(latencies)} status requests: median {median:.1f} ms, "
        f"99th percentile {p99:.1f} ms (target {TARGET_MS}), longest {latencies.max():.1f} ms"
    )
    return right == once == stored - 1 == jobs and after["state"] == "running" and p99 <= TARGET_MS


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--jobs", type=int, default=200)
    parser.add_argument("--clients", type=int, default=20)
    parser.add_argument("--rows", type=int, default=60_000, help="of the large job; 512 columns")
    options, token = parser.parse_args(), secrets.token_hex()
    with tempfile.TemporaryDirectory() as folder:
        root, log = Path(folder), Path(folder, "service.log")
        large = problem((options.rows, 512), 0)
        zarr.create_array(root / "large.zarr", data=large, chunks=(4096, 512))
        for number in range(options.jobs):
            zarr.create_array(root / f"small-{number}.zarr", data=small_problem(number))
        command = [sys.executable, "-m", "distl1", "serve", "--root", root, "--port", "0"]
        command += ["--workers", "2", "--max-queued", "128"]
        environment = os.environ | {"DISTL1_TOKEN": token}
        with (
            log.open("w") as file,
            subprocess.Popen(command, env=environment, stderr=file) as server,
        ):
            try:
                while not (url := re.search(r"http://\S+", log.read_text())):
                    if server.poll() is not None:
                        sys.exit(log.read_text())
                    time.sleep(SECONDS_BETWEEN_POLLS)
                passed = measure(Run(url[0], token), log, options.jobs, options.clients)
            finally:
                server.terminate()
    sys.exit(0 if passed else "a target was missed")


if __name__ == "__main__":
    main()
