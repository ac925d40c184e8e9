"""Carry a fit out: in a few passes where a sample will do, and else on both sides' panels."""

import threading
from collections.abc import Callable, Generator
from contextlib import AbstractContextManager, closing
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from distl1.core.blocks import is_small
from distl1.core.errors import Cancelled, InputError
from distl1.core.geometry import Geometry
from distl1.core.options.model import Settings
from distl1.core.panels import by_length
from distl1.core.records import Progress, Snapshot
from distl1.execution import open_engine
from distl1.execution.block_engine import BlockRunner
from distl1.execution.block_plan import BlockPlan, make_block_plan
from distl1.execution.engine import PanelEngine
from distl1.execution.plan import Plan
from distl1.execution.resources import Resources
from distl1.io.inputs.source import Source
from distl1.lowrank import methods, views
from distl1.lowrank.factors import Factors
from distl1.lowrank.folding import Folding, read_lines
from distl1.lowrank.long_factor import open_blocks
from distl1.lowrank.methods import passes
from distl1.lowrank.methods.outliers import signs
from distl1.lowrank.noise import Neighbours
from distl1.lowrank.output import Output
from distl1.lowrank.planning import plan_fit
from distl1.lowrank.result_store import METADATA_FILE, Job, read_result
from distl1.lowrank.solution import Solution
from distl1.storage import locations

_STRIPS, _STRIP_ENTRIES = 4, 2**16
_OF_BLOCKS = "blocks-"  # before a fingerprint that a census took


@dataclass(kw_only=True)
class Run:
    """One call of `factorize`. It is planned first, so that it is refused before any work."""

    source: Source
    settings: Settings
    resources: Resources
    start: Factors | None = None
    geometry: Geometry = field(default_factory=Geometry)
    output: str | None = None
    cancel: threading.Event | None = None
    report: Callable[[Progress], Any] | None = None
    store: Output | None = None
    advice: str | None = None  # on patches, once the fit is done
    job: Job = field(init=False)

    def __post_init__(self) -> None:
        self.job = Job.of(self.source, self.settings)

    def plan(self) -> Plan:
        """For the quicker way, or for the other if only that fits."""
        if not self._may_pass:
            return self._plan_whole()
        preferred, other = self._plan_passes, self._plan_whole
        if not passes.are_quicker(self.source.shape, self.settings):
            preferred, other = other, preferred
        try:
            return preferred()
        except InputError as refusal:
            try:
                return other()
            except InputError:
                raise refusal from None

    def solution(self, plan: Plan) -> Solution:
        """A job goes on in the way that it began, as its fingerprint tells."""
        found: Solution | Snapshot | None = None
        earlier = self.store.earlier_fingerprint if self.store and self._may_pass else None
        if earlier and earlier.startswith(_OF_BLOCKS) != isinstance(plan, BlockPlan):
            plan = self._plan_whole() if isinstance(plan, BlockPlan) else self._plan_passes()
        if isinstance(plan, BlockPlan):
            if isinstance(found := self._in_passes(plan), Solution):
                return found
            plan = self._plan_whole()
        return self._whole(plan, found)

    @property
    def _may_pass(self) -> bool:
        if self.start is not None or self.source.sparse or self.settings.learns_mixture:
            return False
        return passes.suit(self.source.shape, self.settings, self.geometry.time)

    def _plan_whole(self) -> Plan:
        source, settings = self.source, self.settings
        neighbours = Neighbours.of(self.geometry, source.shape) if settings.contiguous else None
        return plan_fit(self.resources, source, settings, neighbours, self.output, self.cancel)

    def _plan_passes(self) -> Plan:
        source, settings, resources = self.source, self.settings, self.resources
        rank = methods.largest_rank(source.shape, settings)
        entry_bytes = source.dtype.itemsize * (1 + source.may_have_weights)
        return make_block_plan(
            source,
            rank,
            passes.pass_costs(source.shape, rank, settings, entry_bytes),
            client=resources.client,
            min_workers=resources.min_workers,
            memory_limit=resources.memory_limit,
            scratch=resources.scratch,
            keep_as=resources.staging_for(self.output),
            cancel=self.cancel,
        )

    def _engine(self, plan: Plan) -> AbstractContextManager[PanelEngine]:
        return open_engine(
            self.source,
            plan,
            client=self.resources.client,
            progress=self.report,
            cancel=self.cancel,
            keep_as=self.resources.staging_for(self.output),
        )

    def _whole(self, plan: Plan, earlier: Solution | Snapshot | None) -> Solution:
        with self._engine(plan) as engine:
            if self.store and not self.job.data_fingerprint:
                earlier = self._identify(engine.fingerprint(self.store.earlier_fingerprint))
            if isinstance(earlier, Solution):
                return earlier
            solution = self._run(
                methods.solve(
                    engine, self.settings, self.start, earlier, self.geometry, Folding(engine, plan)
                )
            )
            self._look_for_patches(engine, solution)
            if self.store:
                self.store.finish(solution, self.source.layout)
            return solution

    def _in_passes(self, plan: BlockPlan) -> Solution | Snapshot | None:
        """The solution, or else what a fit of the whole is to go on from."""
        with (
            self._engine(plan) as engine,
            open_blocks(engine, plan, self.resources, self.output) as blocks,
        ):
            if self.report:
                self.report(Progress(phase="start", iteration=0, objective=None, detail="census"))
            census = passes.take_census(blocks, passes.sample_size(plan.shape, self.settings))
            earlier = self._identify(_OF_BLOCKS + census.fingerprint) if self.store else None
            if isinstance(earlier, Solution):
                return earlier
            blocks.keep(earlier)
            iterations = passes.solve_in_passes(
                blocks, census, self.settings, earlier, self.geometry.time
            )
            if not isinstance(found := self._run(iterations, blocks), Solution):
                return found
            self._look_for_patches(engine, found)
            if self.store and self.output:
                is_shared = engine.all_see(locations.join(self.output, METADATA_FILE))
                each = blocks.on_workers if is_shared else blocks.each
                self.store.finish(found, self.source.layout, each)
                # Workers that do not see the output could not compute a view from it.
                is_in_store = is_shared or found.lazy_side
                return read_result(self.output)[0] if is_in_store else found
            if is_small(plan.shape, found.factors.rank):
                return found.loaded()
            blocks.holds_result = True
            return found

    def _look_for_patches(self, engine: PanelEngine, solution: Solution) -> None:
        """In the components, and in the outliers of a few strips of the long side."""
        settings, shape = self.settings, self.source.shape
        if settings.contiguous or settings.method != "robust" or engine.sparse:
            return
        remedy = "if things come and go, or sensors stick, pass contiguous=True"
        # Non-negative parts are meant to be local.
        has_components = not (settings.nonnegative or solution.lazy_side)
        if has_components and (index := signs.patch_component(solution.factors)) is not None:
            self.advice = f"component {index + 1} looks like a patch of outliers: {remedy}"
            return
        side, size = by_length(shape)[1], max(_STRIP_ENTRIES // min(shape), 1)
        count = min(_STRIPS, max(max(shape) // size, 1))
        middles = ((2 * i + 1) * max(shape) // (2 * count) for i in range(count))
        strips = [
            slice(max(at - size // 2, 0), min(at + size // 2 + 1, max(shape))) for at in middles
        ]
        flags = []
        for lines, values in zip(
            strips, engine.gather(partial(read_lines, side), strips), strict=True
        ):
            at = (lines, slice(None)) if side == "rows" else (slice(None), lines)
            residuals = (values if side == "rows" else values.T) - views.low_rank(solution, *at)
            flags.append(abs(residuals) > solution.thresholds(*at))
        if signs.lie_in_runs(flags):
            self.advice = f"the outliers lie in patches or runs: {remedy}"

    def _identify(self, fingerprint: str) -> Solution | Snapshot | None:
        """Give the job its data's fingerprint, and return what it has left in the output."""
        assert self.store is not None
        self.job = replace(self.job, data_fingerprint=fingerprint)
        self.store.identify(self.job)
        return self.store.earlier_work()

    def _run(
        self, iterations: Generator[Snapshot, None, Any], blocks: BlockRunner | None = None
    ) -> Any:
        """Checkpoint and report each snapshot, and return what the generator returns."""
        with closing(iterations):
            while self.cancel is None or not self.cancel.is_set():
                try:
                    snapshot = next(iterations)
                except StopIteration as end:
                    return end.value
                if self.store:
                    self.store.checkpoint(snapshot)
                    if blocks:
                        blocks.keep(snapshot)
                if self.report is not None:
                    self.report(snapshot.progress)
        raise Cancelled("the fit was cancelled")
