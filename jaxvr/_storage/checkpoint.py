"""Checkpoints: a NumPy archive of the pilots' findings and the replications, with no pickle."""

import hashlib
import json
import os
import signal
import warnings
import zipfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxvr._engine.job import Job
from jaxvr._engine.plan import Plan, Sampler
from jaxvr._engine.run import Run
from jaxvr._errors import ModelError
from jaxvr._storage.atomic import replacing
from jaxvr._storage.fingerprint import fingerprint, programs_in
from jaxvr._storage.migration import from_format_1, with_rows

FORMAT = 2
_EVERY_SECONDS = 3.0


class Checkpoint:
    """One job's file. A file from another job is refused, and never written to."""

    def __init__(self, path: Any, plan: Plan, identity: dict[str, Any]) -> None:
        self.path, self.job = Path(path), plan.job
        if not self.path.parent.is_dir() or not os.access(self.path.parent, os.W_OK):
            raise ModelError(f"The checkpoint's folder {self.path.parent} is missing or read-only.")
        self._parts, self._header = identity, dict[str, Any]()
        self.identity = {name: fingerprint(part) for name, part in identity.items()}
        crude = plan.pilot.process
        self.programs = {
            "model": programs_in(plan.model.dynamics() if not plan.model.has_matrix else ())
        }
        self.programs["reward"] = programs_in(crude)
        self.behaviour = _behaviour(plan)
        self.sampler: Sampler | None = None
        self._saved: dict[str, np.ndarray] = {}
        self._next_write, self._warned = _EVERY_SECONDS, False
        present = self.job.team.from_each(self.path.exists())
        if present.any() != present.all():
            raise ModelError(f"Only some hosts see {self.path}. Put it on a shared file system.")
        if present.all():
            self._resume(*_read(self.path))

    def _resume(self, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        self._header, identity = header, self.identity
        if header["format"] == 1:
            identity = {name: fingerprint(part, 1) for name, part in self._parts.items()}
            arrays = from_format_1(header, arrays)
        different = [
            name for name, code in identity.items() if header["identity"].get(name) != code
        ]
        different = different or self._other_programs()
        before = arrays["behaviour"]
        if before.shape != self.behaviour.shape or _differ(before, self.behaviour):
            different = different or ["model or reward"]
        if self.job.replications not in (None, header["replications"]):
            different.append("number of replications")
        self._refuse(different)
        self.job.replications, self.job.resumes = header["replications"], True
        self.job.journal, self._saved = _under("journal/", arrays), _under("run/", arrays)

    def _other_programs(self) -> list[str]:
        """The first part whose functions have changed. Each part holds those before it."""
        # Another JAX may trace the same function in another way.
        kind = "whole" if self._header.get("jax") == jax.__version__ else "numbers"
        stored = self._header.get("programs", {})
        names = (name for name in self.programs if name in stored)
        return [name for name in names if stored[name][kind] != self.programs[name][kind]][:1]

    def _refuse(self, different: list[str]) -> None:
        if different:
            raise ModelError(
                f"The checkpoint {self.path} was made with another {' and '.join(different)}. "
                "It is left as it is: name another file, or delete it to start afresh."
            )

    def follow(self, plan: Plan, sampler: Sampler) -> None:
        """Put `sampler` where the file left off, and from now on keep the file up to date."""
        self.programs["method"] = programs_in(plan.process)
        if self._saved:
            self._refuse(self._other_programs())
            if self._header["format"] == 1:
                self._saved = with_rows(self._saved, sampler.save())
            if self._header["sampler"] != sampler.kind:
                raise ModelError(
                    f"The checkpoint {self.path} was made with another analysis. Name the same "
                    "analysis and kind of stop, or another file."
                )
            sampler.restore(self._saved)
            self.job.steps += sampler.steps()
        self.sampler = sampler
        self.write()

    def watch(self, job: Job) -> None:
        """Write every few seconds, and before ending on SIGTERM."""
        if job.interrupted == signal.SIGTERM or job.seconds >= self._next_write:
            self.write()

    def write(self) -> None:
        if self.sampler is None:
            return
        arrays = {"behaviour": self.behaviour}
        arrays |= {f"journal/{name}": value for name, value in self.job.journal.items()}
        arrays |= {f"run/{name}": value for name, value in self.sampler.save().items()}
        # Writing should take a small part of the time, however many replications there are.
        size = sum(array.nbytes for array in arrays.values())
        self._next_write = self.job.seconds + max(_EVERY_SECONDS, size / 1e7)
        if self.job.team.rank:
            return
        header = {
            "format": FORMAT,
            "identity": self.identity,
            "programs": self.programs,
            "jax": jax.__version__,
            "replications": self.sampler.replications,
            "sampler": self.sampler.kind,
            "names": list(arrays),
        }
        numbered = {"header": np.array(json.dumps(header))}
        numbered |= {str(i): array for i, array in enumerate(arrays.values())}
        try:
            with replacing(self.path) as file:
                np.savez(file, allow_pickle=False, digest=_digest(numbered), **numbered)
        except OSError as error:
            if not self._warned:
                message = (
                    f"The checkpoint could not be written, so the last good one stands: {error}"
                )
                warnings.warn(message, stacklevel=2)
            self._warned = True


def stored_journal(path: Any) -> dict[str, np.ndarray]:
    """The pilots' findings in a checkpoint, if there is one. It may be another job's."""
    return _under("journal/", _read(Path(path))[1]) if Path(path).exists() else {}


def _behaviour(plan: Plan) -> np.ndarray:
    """Sums over a few fixed paths. They tell apart functions that hold the same numbers."""
    quiet = Job(devices=plan.job.team.devices)
    run = Run(quiet, plan.pilot.process, 64, quiet.new_phase("behaviour"))
    run.advance_to(256)
    return run.sums()


def _differ(one: np.ndarray, other: np.ndarray) -> bool:
    """By more than another device's float32 logarithm could explain."""
    return bool((np.abs(one - other) > 1e-5 * np.abs(one).max(axis=1, keepdims=True)).any())


def _digest(arrays: dict[str, np.ndarray]) -> np.ndarray:
    digest = hashlib.sha256()
    for name in sorted(arrays):
        digest.update(f"{name}{arrays[name].shape}{arrays[name].dtype}".encode())
        digest.update(arrays[name].tobytes())
    return np.array(digest.hexdigest())


def _read(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > path.stat().st_size:
                raise ValueError("its parts are larger than the file")
        with np.load(path, allow_pickle=False) as archive:
            stored = dict(archive)
        header = json.loads(str(stored["header"]))
        later = header["format"] > FORMAT
        if not later and stored.pop("digest") != _digest(stored):
            raise ValueError("its digest does not match")
    except Exception as error:  # zip, NumPy and JSON each fail in many ways
        raise ModelError(
            f"{path} is damaged, or is not a checkpoint ({error}). It is left as it is: name "
            "another file, or delete it to start afresh."
        ) from None
    if later:
        raise ModelError(f"The checkpoint {path} has format {header['format']}. Upgrade jaxvr.")
    return header, {name: stored[str(i)] for i, name in enumerate(header["names"])}


def _under(prefix: str, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name.removeprefix(prefix): a for name, a in arrays.items() if name.startswith(prefix)}
