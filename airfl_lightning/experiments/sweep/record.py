"""``sweep.json``: the trials that were started in a sweep folder, and their SLURM jobs."""

import json
import secrets
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path

from filelock import FileLock, Timeout

from airfl_lightning.errors import InputError, first_line
from airfl_lightning.experiments.sweep.trials import Trial
from airfl_lightning.runs.storage import write_atomically

FORMAT_VERSION = 1
FILE_NAME = "sweep.json"


@dataclass
class Record:
    """What a sweep folder knows beyond its runs.

    Attributes:
        job_name: That of all its SLURM jobs. A job's number alone may be another cluster's, or used again.
        rounds: By folder name, the rounds last asked of each trial.
        jobs: By folder name, the SLURM job that each trial was last given to.
    """

    job_name: str = field(default_factory=lambda: f"airfl-{secrets.token_hex(4)}")
    rounds: dict[str, int] = field(default_factory=dict)
    jobs: dict[str, str] = field(default_factory=dict)

    @classmethod
    def read(cls, out: Path) -> "Record":
        path = out / FILE_NAME
        if out.exists() and not out.is_dir():
            raise InputError(f"out = {out} is refused: it is a file")
        try:
            content = json.loads(path.read_bytes())
            if (version := content["format_version"]) == FORMAT_VERSION:
                return cls(str(content["job_name"]), dict(content["rounds"]), dict(content["jobs"]))
        except (FileNotFoundError, NotADirectoryError):
            return cls()
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(
                f"{path} is damaged ({first_line(error)}). Remove it once no job of this sweep is queued; "
                "the results are in the run folders."
            ) from error
        raise InputError(
            f"{path} has the format version {version}, and this release reads {FORMAT_VERSION}. "
            "Upgrade airfl_lightning."
        )

    def write(self, out: Path) -> None:
        content = {"format_version": FORMAT_VERSION, **asdict(self)}
        write_atomically(out / FILE_NAME, json.dumps(content, indent=2) + "\n")


@contextmanager
def claimed(out: Path, trials: Sequence[Trial]) -> Iterator[Record]:
    """Create the sweep folder, hold it against a second sweep command, and enter the trials."""
    lock = FileLock(out / ".sweep.lock")
    try:
        out.mkdir(parents=True, exist_ok=True)
        lock.acquire(timeout=0)
    except Timeout as error:
        raise InputError(f"out = {out} is refused: another sweep command is using it") from error
    except OSError as error:
        raise InputError(f"out = {out} is refused: {error.strerror}") from error
    try:
        record = Record.read(out)
        record.rounds |= {trial.folder_name: trial.rounds for trial in trials}
        record.write(out)
        yield record
    finally:
        lock.release()
