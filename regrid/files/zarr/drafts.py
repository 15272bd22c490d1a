"""A store in the making, and the step that makes it the output.

Work goes on beside the output, in ``<output>.partial``. That folder holds a lock, a plan that says
what is being written, and the chunks in a subfolder named for the run. Metadata are written last,
so no Zarr reader opens a draft. On disk the whole draft is renamed into place. Object storage
cannot rename: there a new store is written in place, and a replacement is copied over the old one.
"""

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from regrid.errors import RunError
from regrid.files.zarr import outputs
from regrid.files.zarr.folders import Folder
from regrid.files.zarr.locks import Lock
from regrid.files.zarr.metadata import ROOT_KEYS, root_attributes
from regrid.files.zarr.outputs import DraftPlan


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
            outputs.check_replaceable(self.output, self.plan.overwrite)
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
def drafting(output: Folder, plan: DraftPlan, resume: bool) -> Iterator[Draft | None]:
    """Lock an output and begin or resume its draft. Gives None if nothing is left to do."""
    work = outputs.work_folder(output)
    with outputs.preparing(output):
        outputs.check_place(output)
        lock = Lock.take(work, resume)
    try:
        with outputs.preparing(output):
            draft = _begin(output, plan, lock, resume)
        yield draft
    finally:
        # If the storage has failed, the first error is the one to show.
        with suppress(Exception):
            lock.release()
            work.remove_if_empty()


def _begin(output: Folder, plan: DraftPlan, lock: Lock, resume: bool) -> Draft | None:
    _restore(output)
    if outputs.check_contents(output, plan.overwrite, resume, plan.fingerprint):
        _tidy(lock.folder)
        return None
    saved, finished = DraftPlan.saved_for(output), root_attributes(output) is not None
    if resume and saved and plan.fingerprint and saved.fingerprint == plan.fingerprint:
        if saved.arrays != plan.arrays:
            raise outputs.changed_error(output)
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
    return Path(outputs.work_folder(output).path, f"old-{plan.run}")


def _restore(output: Folder) -> None:
    """Put the old store back, if a run stopped between moving it out and the new one in."""
    if output.remote is None and (plan := DraftPlan.saved_for(output)):
        old = _set_aside(output, plan)
        if old.exists() and not Path(output.path).exists():
            old.rename(output.path)


def _tidy(work: Folder) -> None:
    """Empty a work folder of all but its lock. The plan goes first: it vouches for the rest."""
    names = work.names()
    work.remove(*(name for name in names if name.startswith(outputs.PLAN)))
    for name in names:
        if name.startswith(("new-", "old-")):
            (work / name).clear()


def _withdraw(store: Folder) -> None:
    """Delete a store, beginning with what makes it open."""
    for key in reversed(ROOT_KEYS):
        store.remove(key)
    store.clear()
