"""What the service keeps of a fill, and its output as one file to download."""

import hashlib
import shutil
import zipfile
from pathlib import Path, PurePosixPath

from distl1.core.errors import storage_errors
from distl1.service.config import Config
from distl1.service.schemas import Job
from distl1.storage import locations


def report_path(config: Config, job: Job) -> Path:
    """Only the fill itself can make its report, so that is kept."""
    return config.state / "reports" / f"{job.id}.html"


def stamp(output: str) -> str:
    """It changes when a file of the output is removed or written again."""
    fs, path = locations.filesystem(output)
    fs.invalidate_cache()
    with storage_errors("read", output):
        files = [
            (name.removeprefix(path), fs.size(name), fs.modified(name).timestamp())
            for name in sorted(fs.find(path))
        ]
    return hashlib.sha256(repr(files).encode()).hexdigest()[:16]


def pack(output: str, target: Path) -> str:
    """Make `target` the output's file, or a ZIP file of its folder. Returns a name for it."""
    fs, path = locations.filesystem(output)
    name = PurePosixPath(path).name
    if fs.isdir(path):
        with zipfile.ZipFile(target, "w") as archive:
            for file in fs.find(path):
                member = file.removeprefix(f"{path}/")
                with fs.open(file) as source, archive.open(member, "w", force_zip64=True) as copy:
                    shutil.copyfileobj(source, copy)
        return f"{name}.zip"
    if locations.is_url(output):
        fs.get_file(path, str(target))
    else:
        target.symlink_to(path)  # It may be larger than the disk that `target` is on.
    return name
