"""The files of a run folder. Reading one needs neither torch nor Lightning."""

import json
import secrets
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yaml
from filelock import FileLock, Timeout

from airfl_lightning.errors import InputError, first_line
from airfl_lightning.runs.storage import write_atomically

FORMAT_VERSION = 1
STATUSES = ("running", "finished", "interrupted", "diverged", "failed")


def check_format_version(version: object, path: Path) -> None:
    if version != FORMAT_VERSION:
        raise InputError(
            f"{path} has the format version {version}, and this release reads {FORMAT_VERSION}. "
            "Upgrade airfl_lightning."
        )


class RunFolder:
    def __init__(self, path: str | Path) -> None:
        self.path = Path(path).expanduser()
        self.config_path = self.path / "config.yaml"
        self.metrics_path = self.path / "metrics.csv"
        self.summary_path = self.path / "summary.json"
        self.checkpoint_path = self.path / "checkpoints" / "last.ckpt"
        self._lock_path = self.path / ".lock"

    @classmethod
    def new(cls) -> "RunFolder":
        """A fresh name under runs/. Nothing is created yet."""
        return cls(Path("runs") / f"{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(3)}")

    def read_summary(self) -> dict[str, Any] | None:
        """None if no run has started here."""
        summary = self._read(self.summary_path, json.loads, required="status")
        if summary is not None:
            check_format_version(summary.get("format_version"), self.summary_path)
        return summary

    def read_config(self) -> dict[str, Any] | None:
        return self._read(self.config_path, _load_yaml, required="trainer")

    @staticmethod
    def _read(path: Path, parse: Any, required: str) -> dict[str, Any] | None:
        try:
            content = parse(path.read_bytes())
        except (FileNotFoundError, NotADirectoryError):
            return None
        except (OSError, ValueError, yaml.YAMLError) as error:
            raise InputError(f"{path} is damaged: {first_line(error)}") from error
        if not isinstance(content, dict) or required not in content:
            raise InputError(f"{path} does not belong to a run: it has no key {required!r}")
        return content

    def write_summary(self, summary: Mapping[str, Any]) -> None:
        content = {"format_version": FORMAT_VERSION, **summary}
        write_atomically(self.summary_path, json.dumps(content, indent=2, allow_nan=False) + "\n")

    def write_config(self, config: Mapping[str, Any]) -> None:
        write_atomically(self.config_path, yaml.safe_dump(dict(config), sort_keys=False, allow_unicode=True))

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Create the folder and hold it. The system frees the lock when its process dies."""
        lock = FileLock(self._lock_path)
        try:
            self.checkpoint_path.parent.mkdir(parents=True, exist_ok=True)
            lock.acquire(timeout=1)  # long enough to outlast another process's `is_in_use`
        except Timeout as error:
            raise InputError(f"run_dir = {self.path} is refused: another process is using it") from error
        except OSError as error:
            raise InputError(f"run_dir = {self.path} is refused: {error.strerror}") from error
        try:
            yield
        finally:
            lock.release()

    def is_in_use(self) -> bool:
        """Whether a live process holds the folder. A killed run says ``running``, and is not in use."""
        if not self._lock_path.exists():
            return False
        try:
            with FileLock(self._lock_path, timeout=0):
                return False
        except Timeout:
            return True
        except OSError:  # a read-only copy
            return False


def _load_yaml(content: bytes) -> Any:
    return yaml.load(content, getattr(yaml, "CSafeLoader", yaml.SafeLoader))
