"""A store in the making, and the step that makes it the output.

Work goes on beside the output, in ``<output>.partial``. That folder holds a lock, a plan that says
what is being written, and the chunks in a subfolder named for the run. Metadata are written last,
so no Zarr reader opens a draft. On disk the whole draft is renamed into place. Object storage
cannot rename: there a new store is written in place, and a replacement is copied over the old one.
"""

import json
import os
import re
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from regrid.errors import InputError, OutputExistsError, RunError
from regrid.files.stores.folders import Folder, PathLike, StorageOptions
from regrid.files.stores.locks import LOCK_NAME, Lock, check_unlocked
from regrid.files.stores.metadata import ROOT_KEYS, root_attributes

_PLAN = "plan.json"
_WORK_NAME = re.compile(rf"{LOCK_NAME.pattern}|plan\.json(\.\w+\.tmp)?|(new|old)-[0-9a-f]{{32}}")
#: Files that desktops and network file systems leave in any folder.
_LITTER = re.compile(r"\.DS_Store|Thumbs\.db|desktop\.ini|\.nfs\w+")


@dataclass
class Plan:
    """What a draft is to become. A resumed run must have the same one."""

    fingerprint: str | None
    #: Whether the fingerprint is a job's. Only then is an abandoned draft guarded.
    of_job: bool
    #: The format, type and shape of each array, and apart from those its chunk shape.
    arrays: dict[str, Any]
    chunks: dict[str, Any]
    run: str = field(default_factory=lambda: uuid.uuid4().hex)
    #: Whether the chunks go straight to the output, and whether what lies there is this run's.
    in_place: bool = False
    owns_output: bool = False


@dataclass
class Draft:
    """A locked work folder, for as long as one run lasts."""

    output: Folder
    plan: Plan
    lock: Lock

    @property
    def folder(self) -> Folder:
        """Where the chunks go."""
        return self.output if self.plan.in_place else self.lock.folder / f"new-{self.plan.run}"

    def publish(self, metadata: Mapping[str, bytes]) -> None:
        """Add the metadata to the finished chunks, and make the whole the output."""
        self.lock.confirm()
        if self.output.remote and not self.plan.in_place:
            self._copy_over_old()
        folder = self.output if self.output.remote else self.folder
        for key in sorted(
            metadata, key=lambda key: ROOT_KEYS.index(key) if key in ROOT_KEYS else -1
        ):
            folder.write(key, metadata[key])
        if self.output.remote is None:
            self._rename_over_old()
        _tidy(self.lock.folder)

    def save_plan(self) -> None:
        """Record the plan for a later run."""
        self.lock.folder.write(_PLAN, json.dumps(asdict(self.plan)).encode())

    def _rename_over_old(self) -> None:
        output, old = Path(self.output.path), Path(self.lock.folder.path, f"old-{uuid.uuid4().hex}")
        try:
            if output.exists():
                output.rename(old)
            Path(self.folder.path).rename(output)
        except BaseException:
            if old.exists() and not output.exists():
                old.rename(output)
            raise

    def _copy_over_old(self) -> None:
        self.plan.owns_output = True
        self.save_plan()
        _withdraw(self.output)
        keys = list(self.folder.files())
        if keys:
            sources, targets = (
                [(f / key).path for key in keys] for f in (self.folder, self.output)
            )
            self.output.remote.copy(sources, targets, on_error="raise")


def work_folder(output: Folder) -> Folder:
    """The folder in which an output is made."""
    return output.with_ending(".partial")


def is_unfinished(output: Folder) -> bool:
    """Whether a run has begun this output and not ended."""
    return _saved_plan(output) is not None


def writing_to(output: Folder) -> AbstractContextManager[None]:
    """A context that explains a failure to write in mid-run."""
    remedy = (
        "Make room or restore access, then go on with --resume (in Python, resume=True). "
        "The finished chunks are kept."
    )
    return output.failing_as(RunError, "written", remedy)


def check_store_output(
    path: PathLike,
    *,
    overwrite: bool = False,
    resume: bool = False,
    storage_options: StorageOptions = None,
    fingerprint: str | None = None,
    inputs: Iterable[PathLike] = (),
) -> None:
    """Refuse an output that :func:`write_store` would refuse, and write nothing."""
    output = Folder.at(path, storage_options)
    with _preparing(output):
        _check_place(output, inputs)
        check_unlocked(work_folder(output), resume)
        _check_contents(output, overwrite, resume, fingerprint)


@contextmanager
def drafting(
    output: Folder, plan: Plan, overwrite: bool, resume: bool, inputs: Iterable[PathLike]
) -> Iterator[Draft | None]:
    """Lock an output and begin or resume its draft. Gives None if nothing is left to do."""
    work = work_folder(output)
    with _preparing(output):
        _check_place(output, inputs)
        lock = Lock.take(work, resume)
    try:
        with _preparing(output):
            draft = _begin(output, plan, lock, overwrite, resume)
        yield draft
    finally:
        # If the storage has failed, the first error is the one to show.
        with suppress(RunError), writing_to(output):
            lock.release()
            if work.remote is None and not work.names():
                Path(work.path).rmdir()


def _preparing(output: Folder) -> AbstractContextManager[None]:
    needs = (
        "the URL, the endpoint and the credentials" if output.remote else "space and permissions"
    )
    return output.failing_as(InputError, "written", f"Check {needs}, or choose another output.")


def _begin(output: Folder, plan: Plan, lock: Lock, overwrite: bool, resume: bool) -> Draft | None:
    if _check_contents(output, overwrite, resume, plan.fingerprint):
        _tidy(lock.folder)
        return None
    saved = _saved_plan(output)
    if saved and resume and plan.fingerprint:
        if saved.arrays != plan.arrays:
            raise _changed(output)
        return Draft(output, saved, lock)
    finished = root_attributes(output) is not None
    if saved and saved.owns_output and not finished:
        _withdraw(output)
    _tidy(lock.folder)
    plan.in_place = plan.owns_output = output.remote is not None and not finished
    draft = Draft(output, plan, lock)
    draft.save_plan()
    return draft


def _saved_plan(output: Folder) -> Plan | None:
    try:
        return Plan(**work_folder(output).read_json(_PLAN) or {})
    except TypeError:
        return None


def _tidy(work: Folder) -> None:
    """Empty a work folder of all but its lock."""
    for name in work.names():
        if name.startswith(_PLAN):
            work.remove(name)
    for name in work.names():
        if name.startswith(("new-", "old-")):
            (work / name).clear()


def _withdraw(store: Folder) -> None:
    """Delete a store, beginning with what makes it open."""
    for key in reversed(ROOT_KEYS):
        store.remove(key)
    store.clear()


def _check_place(output: Folder, inputs: Iterable[PathLike]) -> None:
    work = work_folder(output)
    for path in inputs:
        source = Folder.at(path, output.options)
        if output.holds(source) or work.holds(source) or source.holds(output):
            raise InputError(
                f"Writing {output} would change {source}, which is an input of this job. "
                "Choose another output."
            )
    if output.is_file():
        raise OutputExistsError(
            f"{output} is a file and not a Zarr store, so it is never overwritten. "
            "Move it away, or choose another output."
        )
    if work.is_file() or _strangers(work, _WORK_NAME):
        raise OutputExistsError(
            f"{work} is needed while the output is written, and holds something else. "
            "Move it away, or choose another output."
        )
    if output.remote is None:
        parent = next(p for p in Path(work.path, _PLAN).parents if p.exists())
        if not parent.is_dir() or not os.access(parent, os.W_OK | os.X_OK):
            raise InputError(
                f"{output} cannot be written: {parent} is not a folder that you may write in. "
                "Change that, or choose another output."
            )


def _check_contents(output: Folder, overwrite: bool, resume: bool, fingerprint: str | None) -> bool:
    """Refuse to destroy or to continue the wrong thing. Return whether the work is already done."""
    saved, attributes = _saved_plan(output), root_attributes(output)
    if attributes is None:
        if _strangers(output) and not (saved and saved.owns_output):
            raise OutputExistsError(
                f"{output} is a folder and not a Zarr store, so it is never overwritten. "
                "Move it away, or choose another output."
            )
    else:
        same = fingerprint is not None and attributes.get("fingerprint") == fingerprint
        # A run that was killed after its last step leaves a plan behind, and no draft.
        drafted = saved is not None and f"new-{saved.run}" in work_folder(output).names()
        if resume and same and not drafted:
            return True
        if resume and not overwrite and not saved:
            raise OutputExistsError(
                f"{output} is finished, and the job or its input has changed since. "
                "Replace it with --overwrite (in Python, overwrite=True), or choose another output."
            )
        if not overwrite and not (resume and drafted and fingerprint):
            raise OutputExistsError(
                f"{output} already exists. Replace it with --overwrite (in Python, "
                "overwrite=True), or choose another output."
            )
        _check_only_zarr(output)
    if saved and resume and saved.fingerprint != fingerprint:
        raise _changed(output)
    if saved and saved.of_job and not (resume or overwrite):
        chunks = output if saved.in_place else work_folder(output) / f"new-{saved.run}"
        if chunks.names():
            raise OutputExistsError(
                f"An earlier run left {output} unfinished. Go on with --resume, or start again "
                "with --overwrite."
            )
    return False


def _check_only_zarr(store: Folder) -> None:
    for name in _strangers(store):
        if name not in ROOT_KEYS and not {*ROOT_KEYS, ".zarray"} & set((store / name).names()):
            raise OutputExistsError(
                f"{store} holds {name}, which is no part of a Zarr store, so it is not "
                "overwritten. Move that away, or choose another output."
            )


def _strangers(folder: Folder, known: re.Pattern[str] = _LITTER) -> list[str]:
    return [name for name in folder.names() if not (known.fullmatch(name) or _LITTER.match(name))]


def _changed(output: Folder) -> InputError:
    return InputError(
        f"{output} cannot be resumed: the job or its input has changed since it was begun. "
        "Undo the change, or start again with --overwrite and without --resume."
    )
