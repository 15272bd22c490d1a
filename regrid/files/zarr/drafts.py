"""Unfinished stores: where they lie, how they are resumed, and how they replace the output.

A store is written beside the output, in ``<output>.partial``. That folder holds a lock, a plan that
says what is being written, and the chunks in a subfolder named for the run. Metadata are written
last, so no Zarr reader opens a draft. On disk the whole draft is then renamed. Object storage
cannot rename: there a new store is written in place, and a replacement is copied over the old one.
"""

import json
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path

from regrid.errors import InputError, OutputExistsError, RunError
from regrid.files.atomic import short_token
from regrid.files.paths import PathLike
from regrid.files.zarr.folders import Folder, StorageOptions
from regrid.files.zarr.locks import LOCK_NAME, Lock, check_unlocked
from regrid.files.zarr.metadata import ROOT_KEYS, root_attributes

PLAN = "plan.json"
_WORK_NAME = re.compile(rf"{LOCK_NAME.pattern}|plan\.json(\.\w+\.tmp)?|(new|old)-[0-9a-f]{{8,32}}")
_MOVE = "Move it away, or choose another output."
_OVERWRITE = "Replace it with --overwrite (in Python, overwrite=True), or choose another output."


@dataclass
class DraftPlan:
    """The description of an unfinished store. A run can only resume one that matches its own."""

    fingerprint: str | None
    #: Whether a job writes it. Only then does starting afresh need ``overwrite``.
    of_job: bool
    #: The format, coding, type and shape of each array.
    arrays: dict[str, list[object]]
    #: The shape of the part of each array that one file holds.
    chunks: dict[str, Sequence[int]]
    overwrite: bool
    #: For each array in shards, the shape of the chunks within those.
    inner: dict[str, Sequence[int]] = field(default_factory=dict)
    run: str = field(default_factory=short_token)
    #: Whether the chunks go straight to the output, and whether what lies there is this run's.
    in_place: bool = False
    owns_output: bool = False

    @classmethod
    def saved_for(cls, output: Folder) -> "DraftPlan | None":
        """The plan of a run that has begun this output and not ended."""
        try:
            return cls(**_work_folder(output).read_json(PLAN) or {})
        except TypeError:
            return None

    def save_for(self, output: Folder) -> None:
        """Record the plan for a later run."""
        _work_folder(output).write(PLAN, json.dumps(asdict(self)).encode())

    def chunk_folder(self, output: Folder) -> Folder:
        """Where the chunks go."""
        return output if self.in_place else _work_folder(output) / f"new-{self.run}"


def _work_folder(output: Folder) -> Folder:
    """The folder in which an output is made."""
    return output.with_ending(".partial")


def _preparing(output: Folder) -> AbstractContextManager[None]:
    """A context that explains why an output cannot be begun."""
    needs = "the URL and the credentials" if output.remote else "space and permissions"
    return output.failing_as(InputError, "written", f"Check {needs}, or choose another output.")


# Refusals that protect users' files and unfinished work


def check_store_output(
    path: PathLike,
    *,
    overwrite: bool = False,
    resume: bool = False,
    storage_options: StorageOptions = None,
    fingerprint: str | None = None,
) -> None:
    """Refuse an output that :func:`write_store` would refuse, and write nothing."""
    output = Folder.at(path, storage_options)
    with _preparing(output):
        _check_place(output)
        check_unlocked(_work_folder(output), resume)
        _check_contents(output, overwrite, resume, fingerprint)


def _check_place(output: Folder) -> None:
    """Refuse a path that cannot be written."""
    work = _work_folder(output)
    if work.is_file() or not all(map(_WORK_NAME.fullmatch, work.names())):
        raise OutputExistsError(
            f"{work} is needed while the output is written, and holds something else. {_MOVE}"
        )
    if output.remote is None:
        parent = next(folder for folder in Path(work.path, PLAN).parents if folder.exists())
        if not parent.is_dir() or not os.access(parent, os.W_OK | os.X_OK):
            raise InputError(
                f"{output} cannot be written: {parent} is not a folder that you may write in. "
                "Change that, or choose another output."
            )


def _check_contents(output: Folder, overwrite: bool, resume: bool, fingerprint: str | None) -> bool:
    """Refuse to overwrite unasked, or to resume another job. Return whether the store is done."""
    saved, attributes = DraftPlan.saved_for(output), root_attributes(output)
    # A run that was killed just after its last step leaves a plan, and no chunks of its own.
    if saved and attributes is not None and f"new-{saved.run}" not in _work_folder(output).names():
        saved = None
    if resume and saved:
        if saved.fingerprint != fingerprint:
            raise _changed_error(output)
        overwrite |= saved.overwrite
    elif resume and attributes is not None:
        if fingerprint and attributes.get("fingerprint") == fingerprint:
            return True
        if not overwrite:
            raise OutputExistsError(
                f"{output} is finished, and the job or its input has changed since. {_OVERWRITE}"
            )
    elif saved and saved.of_job and not overwrite and saved.chunk_folder(output).names():
        raise OutputExistsError(
            f"An earlier run left {output} unfinished. Go on with --resume, or start again "
            "with --overwrite."
        )
    if attributes is not None or not (saved and saved.owns_output):
        _check_replaceable(output, overwrite)
    return False


def _check_replaceable(output: Folder, overwrite: bool) -> None:
    """Refuse unless nothing is there, or nothing but a store that may be overwritten."""
    names, is_file = output.names(), output.is_file()
    if not names and not is_file:
        return
    if is_file or root_attributes(output) is None:
        raise OutputExistsError(
            f"{output} is a {'file' if is_file else 'folder'} and not a Zarr store, so it is "
            f"never overwritten. {_MOVE}"
        )
    if not overwrite:
        raise OutputExistsError(f"{output} already exists. {_OVERWRITE}")
    for name in names:
        if name not in ROOT_KEYS and not {*ROOT_KEYS, ".zarray"} & set((output / name).names()):
            raise OutputExistsError(
                f"{output} is not overwritten, since it holds {name}, which is no part of a Zarr "
                f"store. {_MOVE}"
            )


def _changed_error(output: Folder) -> InputError:
    """The error for resuming something other than what was begun."""
    return InputError(
        f"{output} cannot be resumed: the job or its input has changed since it was begun. "
        "Undo the change, or start again with --overwrite and without --resume."
    )


# Writing and publishing a draft


@dataclass(frozen=True)
class Draft:
    """A locked output, for as long as one run lasts."""

    output: Folder
    plan: DraftPlan
    lock: Lock
    resumed: bool

    @property
    def folder(self) -> Folder:
        """Where the chunks go."""
        return self.plan.chunk_folder(self.output)

    def writing(self) -> AbstractContextManager[None]:
        """A context that explains a failure to write in mid-run."""
        remedy = (
            "Make room or restore access, then go on with --resume (in Python, resume=True). "
            "The finished chunks are kept."
        )
        return self.output.failing_as(RunError, "written", remedy)

    def publish(self, metadata: Mapping[str, bytes]) -> None:
        """Add the metadata to the finished chunks, and make the whole the output."""
        self.lock.confirm()
        if not self.plan.owns_output:
            # Something else may have been put there while the job ran.
            _check_replaceable(self.output, self.plan.overwrite)
        if self.output.remote and not self.plan.in_place:
            self._copy_over_old()
        folder = self.output if self.output.remote else self.folder
        for key in (*(key for key in metadata if key not in ROOT_KEYS), *ROOT_KEYS):
            if key in metadata:
                folder.write(key, metadata[key])
        if self.output.remote is None:
            self._rename_over_old()
        _tidy(self.lock.folder)

    def _rename_over_old(self) -> None:
        output = Path(self.output.path)
        try:
            if output.exists():
                output.rename(_set_aside(self.output, self.plan))
            Path(self.folder.path).rename(output)
        finally:
            _restore(self.output)

    def _copy_over_old(self) -> None:
        self.plan.owns_output = True
        self.plan.save_for(self.output)
        _withdraw(self.output)
        keys = list(self.folder.files())
        sources, targets = ([(f / key).path for key in keys] for f in (self.folder, self.output))
        self.output.remote.copy(sources, targets, on_error="raise")


@contextmanager
def open_draft(output: Folder, plan: DraftPlan, resume: bool) -> Iterator[Draft | None]:
    """Lock an output and begin or resume its draft. Gives None if nothing is left to do."""
    work = _work_folder(output)
    with _preparing(output):
        _check_place(output)
        lock = Lock.take(work, resume)
    try:
        with _preparing(output):
            draft = _begin(output, plan, lock, resume)
        yield draft
    finally:
        # If the storage has failed, the first error is the one to show.
        with suppress(Exception):
            lock.release()
            work.remove_if_empty()


def _begin(output: Folder, plan: DraftPlan, lock: Lock, resume: bool) -> Draft | None:
    _restore(output)
    if _check_contents(output, plan.overwrite, resume, plan.fingerprint):
        _tidy(lock.folder)
        return None
    saved, finished = DraftPlan.saved_for(output), root_attributes(output) is not None
    if resume and saved and plan.fingerprint and saved.fingerprint == plan.fingerprint:
        if saved.arrays != plan.arrays:
            raise _changed_error(output)
        if not (saved.in_place and finished):
            saved.overwrite |= plan.overwrite
            return Draft(output, saved, lock, resumed=True)
    if saved and saved.owns_output and not finished:
        _withdraw(output)
    _tidy(lock.folder)
    plan.in_place = plan.owns_output = output.remote is not None and not finished
    plan.save_for(output)
    return Draft(output, plan, lock, resumed=False)


def _set_aside(output: Folder, plan: DraftPlan) -> Path:
    return Path(_work_folder(output).path, f"old-{plan.run}")


def _restore(output: Folder) -> None:
    """Put the old store back, if a run stopped between moving it out and the new one in."""
    if output.remote is None and (plan := DraftPlan.saved_for(output)):
        old = _set_aside(output, plan)
        if old.exists() and not Path(output.path).exists():
            old.rename(output.path)


def _tidy(work: Folder) -> None:
    """Empty a work folder of all but its lock. The plan goes first, so no run resumes the rest."""
    names = work.names()
    work.remove(*(name for name in names if name.startswith(PLAN)))
    for name in names:
        if name.startswith(("new-", "old-")):
            (work / name).clear()


def _withdraw(store: Folder) -> None:
    """Delete a store, metadata first, so that a half-deleted one does not open."""
    for key in reversed(ROOT_KEYS):
        store.remove(key)
    store.clear()
