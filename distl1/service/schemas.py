"""The JSON that the service accepts and returns."""

import functools
import operator
from datetime import datetime
from typing import TYPE_CHECKING, Annotated, Any, Literal, get_args, get_origin

from pydantic import BaseModel, ConfigDict, Field, Strict, computed_field, create_model

from distl1.core.options import ReadOptions, Settings
from distl1.core.options.checks import alternatives
from distl1.core.options.definition import Option, Options
from distl1.core.options.filling import FillOptions

State = Literal["queued", "running", "succeeded", "failed", "cancelled"]

Name = Annotated[str, Field(min_length=1, max_length=1024, pattern=r"^[^\x00-\x1f\x7f]*$")]
Level = Annotated[float, Field(gt=0, lt=1, strict=True)]


class JobRequest(BaseModel):
    """The fields of a submission that are not options of the model or the reader."""

    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)

    source: Name = Field(description="A store, file, folder or glob, relative to the root.")
    output: Name
    mask: Name | None = Field(None, description="The weights, relative to the root.")
    overwrite: bool = Field(False, description="Replace an earlier result at the output.")
    resume: bool = Field(False, description="Go on from the checkpoint of an earlier job.")
    min_workers: int | None = Field(
        None, ge=1, le=10_000, description="Wait for so many workers before planning."
    )

    def stores(self) -> dict[str, str]:
        """What the job reads beside its data, by what a refusal calls it."""
        return {}

    def outputs(self) -> list[str]:
        """All that the job writes."""
        return [self.output]

    # These check the options. A validator would also refuse a job that an earlier release stored.
    def settings(self) -> Options:
        return Settings.checked(dict(self))

    def read_options(self) -> ReadOptions:
        return ReadOptions.checked(dict(self))


class _Fit(JobRequest):
    model_config = ConfigDict(
        json_schema_extra={"examples": [{"source": "X.zarr", "rank": 3, "output": "fit.zarr"}]}
    )

    output: Name = Field(description="The Zarr store to write, relative to the root.")


class _Fill(JobRequest):
    model_config = ConfigDict(
        json_schema_extra={"examples": [{"source": "X.csv", "output": "filled.csv"}]}
    )

    output: Name = Field(description="The file or folder to write. Its ending is the format.")
    model: Name | None = Field(None, description="Fill with this saved model, and learn none.")
    save_model: Name | None = Field(None, description="Keep the model in this Zarr store.")
    interval: Annotated[tuple[Level, Name, Name], Strict(False)] | None = Field(
        None,
        description="Also write the ends of an interval: its level, such as 0.9, and two files.",
    )
    draw: int | None = Field(
        None, ge=0, lt=2**63, description="Fill with the random draw of this seed."
    )

    def stores(self) -> dict[str, str]:
        return {"model": self.model} if self.model else {}

    def outputs(self) -> list[str]:
        return [self.output, *(self.interval or ())[1:], *filter(None, [self.save_model])]

    def settings(self) -> FillOptions:
        return FillOptions.checked(dict(self))


class _Update(JobRequest):
    model_config = ConfigDict(
        json_schema_extra={"examples": [{"fit": "a.zarr", "source": "X.npy", "output": "b.zarr"}]}
    )

    fit: Name = Field(description="The earlier result, relative to the root. It stays as it is.")
    output: Name = Field(description="The Zarr store to write, relative to the root.")
    half_life: float | None = Field(
        None, gt=0, description="Forget: a column counts half once so many more have come."
    )
    resume: Literal[False] = Field(False, description="An update keeps no checkpoint.")
    min_workers: None = Field(None, description="An update takes the workers that there are.")

    def stores(self) -> dict[str, str]:
        return {"fit": self.fit}

    def settings(self) -> Options:
        return Options()  # The earlier fit has them.


def job_field(option: Option) -> tuple[Any, Any]:
    """The type and the default of an option's field, as pydantic takes them."""
    default = ... if option.required else option.default
    return _limited(option.type, option), Field(default, description=option.help)


def _limited(kind: Any, option: Option) -> Any:
    """`kind`, with the option's limits and the service's own on each of its parts."""
    if len(members := alternatives(kind)) > 1:
        return functools.reduce(operator.or_, (_limited(member, option) for member in members))
    if (container := get_origin(kind)) in (list, tuple):
        parts = tuple(_limited(part, option) for part in get_args(kind))
        return Annotated[container[parts], Strict(False)]  # JSON has no tuples.
    if container is dict:
        return dict[Name, _limited(get_args(kind)[1], option)]  # type: ignore[misc]
    if kind is str:
        return Annotated[str, Field(max_length=1024)] if option.blank else Name
    if kind in (int, float):
        return Annotated[kind, Field(ge=option.least, lt=2**63 if kind is int else None)]
    return kind


def _with_options(name: str, base: type[JobRequest], record: type[Options], doc: str) -> Any:
    options = record.definitions() | ReadOptions.definitions()
    fields: dict[str, Any] = {key: job_field(o) for key, o in options.items() if not o.secret}
    return create_model(name, __base__=base, __module__=__name__, __doc__=doc, **fields)


if TYPE_CHECKING:
    Submission = _Fit
    FillSubmission = _Fill
    UpdateSubmission = _Update
else:
    Submission = _with_options(
        "Submission",
        _Fit,
        Settings,
        "A fit to run. The options are those of `distl1.factorize` and `distl1.read`.",
    )
    FillSubmission = _with_options(
        "FillSubmission",
        _Fill,
        FillOptions,
        "A fill to run. The options are those of `distl1.fill` and `distl1.read`.",
    )
    UpdateSubmission = _with_options(
        "UpdateSubmission",
        _Update,
        Options,
        "New columns to add to a fit. The options are those of `distl1.read`.",
    )


class Job(BaseModel):
    id: str
    state: State
    # Only a fit has a `rank` and no `repair`, and only an update a `fit`: stored JSON matches one.
    request: Submission | FillSubmission | UpdateSubmission
    submitted_at: datetime
    started_at: datetime | None
    finished_at: datetime | None
    attempts: int = Field(description="How often it was started: more than once if interrupted.")
    cancel_requested: bool
    phase: str | None
    iteration: int
    objective: float | None
    error: str | None
    warnings: list[str]
    summary: dict[str, Any] | None = Field(description="Facts on the result, once there is one.")

    @computed_field  # type: ignore[prop-decorator]
    @property
    def kind(self) -> Literal["fit", "fill", "update"]:
        if isinstance(self.request, UpdateSubmission):
            return "update"
        return "fill" if isinstance(self.request, FillSubmission) else "fit"


class Curve(BaseModel):
    """A fit's objective by iteration. Of a long fit it has evenly spaced ones, and the last."""

    iterations: list[int]
    objectives: list[float]


class JobPage(BaseModel):
    jobs: list[Job] = Field(description="Newest first.")
    next: str | None = Field(description="Pass it as `before` to get older jobs.")


class Problem(BaseModel):
    detail: str


class Refusal(Exception):
    """A request that the service turns down, with the HTTP status to answer."""

    def __init__(self, status: int, detail: str) -> None:
        super().__init__(detail)
        self.status, self.detail = status, detail
