"""The JSON that the service accepts and returns."""

from datetime import datetime
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from distl1.records import Center, Method

State = Literal["queued", "running", "succeeded", "failed", "cancelled"]

Name = Annotated[str, Field(min_length=1, max_length=1024, pattern=r"^[^\x00-\x1f\x7f]*$")]
Count = Annotated[int, Field(ge=1, lt=2**31)]


class Submission(BaseModel):
    """A job to run. The settings are those of `distl1.factorize`."""

    model_config = ConfigDict(
        extra="forbid",
        strict=True,
        allow_inf_nan=False,
        json_schema_extra={"examples": [{"source": "X.zarr", "rank": 3, "output": "fit.zarr"}]},
    )

    source: Name = Field(description="A store, file, folder or glob, relative to the root.")
    rank: Count | Literal["auto"]
    output: Name = Field(description="The Zarr store to write, relative to the root.")
    mask: Name | None = Field(None, description="The weights, relative to the root.")
    variable: Name | None = None
    mask_variable: Name | Literal[""] | None = Field(None, description="Empty for no mask.")
    missing: float | list[float] | None = Field(None, description="Values that stand for a gap.")
    sample_dim: Name | int | None = None
    delimiter: Annotated[str, Field(min_length=1, max_length=8)] | None = None
    decimal: Literal[".", ","] | None = None
    encoding: Name | None = None
    header: bool | None = None
    row_labels: bool | None = None
    skip_rows: int | None = Field(None, ge=0, lt=2**31)
    method: Method = "robust"
    ridge: float = Field(0.0, ge=0)
    center: Center | None = None
    seed: int = Field(0, ge=0, lt=2**63)
    max_iter: Count | None = None
    tol: float | None = Field(None, ge=0)
    overwrite: bool = Field(False, description="Replace an earlier result at `output`.")
    resume: bool = Field(False, description="Go on from the checkpoint of an earlier job.")


class Job(BaseModel):
    id: str
    state: State
    request: Submission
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
    summary: dict[str, Any] | None = Field(description="The fit's summary, once it has succeeded.")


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
