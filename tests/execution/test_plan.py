"""The plan is made without reading, keeps to its limit, and says what a refused job needs."""

import re
import sys
import tracemalloc

import numpy as np
import pytest

from distl1.core.blocks import PassCosts
from distl1.core.errors import InputError
from distl1.execution import budget, limits
from distl1.execution.block_plan import make_block_plan
from distl1.io.readers import open_source
from distl1.storage import locations
from tests.execution.tools import engine_for, matrix, plan_for, store

GiB = 2**30


@pytest.mark.parametrize(
    ("chunks", "staged"),
    [((500, 20000), ("columns",)), ((20000, 500), ("rows",)), ((400, 400), ())],
)
def test_only_a_side_that_is_wasteful_to_read_is_staged(
    declared, ample_disk, monkeypatch, chunks, staged
):
    roomy = budget.Budget(
        holder="",
        limit=64 * GiB,
        share=1,
        taken=0,
        resident=0,
        room_with_cache=60 * GiB,
        threads=(2,),
    )
    monkeypatch.setattr("distl1.execution.plan.process_budget", lambda _: roomy)
    assert plan_for(declared((20000, 20000), chunks)).staged == staged


@pytest.mark.parametrize(
    ("shape", "chunks", "rank", "cause"),
    [
        ((10**6, 500), (1000, 500), 10, "the factors of rank 10"),
        ((10**4, 4000), (10**4, 2000), 1, "one 10000 x 2000 chunk"),
    ],
)
def test_a_refusal_names_a_limit_that_is_enough(declared, ample_disk, shape, chunks, rank, cause):
    source = declared(shape, chunks)
    with pytest.raises(InputError, match=cause) as refusal:
        plan_for(source, rank, memory_limit="20MiB")
    needed = re.search(r"allow (.+?), not 20 MiB", str(refusal.value))[1]
    plan = plan_for(source, rank, memory_limit=needed)
    assert plan.peak - plan.resident <= plan.memory_limit
    with pytest.raises(InputError):
        plan_for(source, rank, memory_limit=int(0.99 * plan.memory_limit))


@pytest.mark.parametrize("threads", [1, 2, 8, 64])
def test_free_space_is_checked_first(declared, monkeypatch, tmp_path, threads):
    monkeypatch.setenv("DISTL1_THREADS", str(threads))
    source = declared((10**5, 2560), (1000, 2560))
    options = {"memory_limit": "200MiB", "scratch": tmp_path / "scratch"}
    monkeypatch.setattr(locations, "free_space", lambda _: int(1.5 * GiB))
    assert plan_for(source, **options).staged == ("columns",)
    monkeypatch.setattr(locations, "free_space", lambda _: GiB // 2)
    with pytest.raises(InputError, match=r"needs 977.6 MiB in .*scratch, which has 512 MiB free"):
        plan_for(source, **options)


@pytest.mark.parametrize("limit", ["lots", "", "GiB", "-1GiB", 0, float("nan"), [1]])
def test_a_bad_memory_limit(limit):
    with pytest.raises(InputError, match="memory limit"):
        plan_for(open_source(matrix()), memory_limit=limit)


@pytest.mark.parametrize(
    ("chunks", "mask_chunks"),
    [((50, 1500), None), ((2000, 40), (60, 1500)), ((200, 200), (200, 200)), (None, None)],
)
def test_allocations_stay_under_the_plan(tmp_path, chunks, mask_chunks):
    X = matrix((2000, 1500), dtype="f4")
    mask = mask_chunks and store(tmp_path / "W", np.full(X.shape, 2, "u1"), mask_chunks)
    X = store(tmp_path / "X", X, chunks) if chunks else X
    own, fixed = np.ones((2, 2000)), np.ones((2, 1500))

    def lean(panel, own, fixed):
        return (own + panel.values[:, 0],)

    python_objects = 2**18
    for _ in range(3):  # A run may also pay for imports, or for a table of Python's that grows.
        tracemalloc.start()
        try:
            with engine_for(X, mask, memory_limit="8MiB") as engine:
                engine.map("rows", lean, own, fixed)
                engine.map("columns", lean, fixed, own)
            peak = tracemalloc.get_traced_memory()[1] - python_objects
        finally:
            tracemalloc.stop()
        if peak <= (planned := engine.plan.peak - engine.plan.resident):
            break
    assert peak <= planned <= 8 * 2**20


@pytest.mark.parametrize(
    "files",
    [
        {"memory.max": "1073741824", "cpu.max": "50000 100000"},
        {"pod/memory.max": "1073741824", "pod/app/memory.max": "max", "pod/app/cpu.max": "9 10"},
        {
            "memory/job/memory.limit_in_bytes": "1073741824",
            "cpu/cpu.cfs_quota_us": "-1",
            "cpu/cpu.cfs_period_us": "100000",
            "cpu,cpuacct/job/cpu.cfs_quota_us": "100000",
            "cpu,cpuacct/job/cpu.cfs_period_us": "100000",
        },
    ],
    ids=["v2", "v2 nested", "v1"],
)
def test_container_limits(tmp_path, monkeypatch, files):
    monkeypatch.delenv("DISTL1_THREADS", raising=False)
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    files["proc/self/cgroup"] = "4:memory:/job\n3:cpu,cpuacct:/job\n0::/pod/app"
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert limits.machine_memory(tmp_path) == GiB
    assert limits.thread_count(tmp_path) == 1
    monkeypatch.setenv("DISTL1_THREADS", "5")
    assert limits.thread_count(tmp_path) == 5


def test_the_machine_limits_a_job_on_threads(declared, monkeypatch):
    monkeypatch.setattr(budget, "machine_memory", lambda: 4 * GiB)
    with pytest.raises(InputError, match=r"this machine needs to allow .*, not 4 GiB"):
        plan_for(declared((10**7, 500), (1000, 500)), 30, memory_limit="1TiB")


@pytest.mark.parametrize(("share", "threads"), [("3", 3), ("3,1", 3), ("64", 8), ("0", 8), ("", 8)])
def test_omp_num_threads_caps_the_threads(monkeypatch, share, threads):
    monkeypatch.delenv("DISTL1_THREADS", raising=False)
    monkeypatch.delitem(sys.modules, "distributed", raising=False)
    monkeypatch.setattr(limits, "core_count", lambda _: 8)
    monkeypatch.setenv("OMP_NUM_THREADS", share)
    assert limits.thread_count() == threads


def test_a_bad_thread_count(monkeypatch):
    monkeypatch.setenv("DISTL1_THREADS", "many")
    with pytest.raises(InputError, match="DISTL1_THREADS"):
        plan_for(open_source(matrix()))


def test_a_refusal_of_passes_names_a_limit_that_is_enough_for_every_need(declared, ample_disk):
    source, MiB = declared((10**6, 500), (10**5, 500)), 2**20
    costs = PassCosts(block=MiB, summary=1000, line=40, driver=30 * MiB)
    with pytest.raises(InputError, match="one 100000 x 500 chunk") as refusal:
        make_block_plan(source, 2, costs, memory_limit="20MiB")
    needed = re.search(r"allow (.+?), not 20 MiB", str(refusal.value))[1]
    plan = make_block_plan(source, 2, costs, memory_limit=needed)
    assert plan.peak - plan.resident <= plan.memory_limit
