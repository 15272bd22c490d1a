"""What may be written where: the refusals that protect users' files and half-done work."""

import json
import os
import re
from contextlib import AbstractContextManager
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from regrid.errors import InputError, OutputExistsError
from regrid.files.atomic import short_token
from regrid.files.paths import PathLike
from regrid.files.zarr.folders import Folder, StorageOptions
from regrid.files.zarr.locks import LOCK_NAME, check_unlocked
from regrid.files.zarr.metadata import ROOT_KEYS, root_attributes

PLAN = "plan.json"
_WORK_NAME = re.compile(rf"{LOCK_NAME.pattern}|plan\.json(\.\w+\.tmp)?|(new|old)-[0-9a-f]{{8,32}}")
_MOVE = "Move it away, or choose another output."
_OVERWRITE = "Replace it with --overwrite (in Python, overwrite=True), or choose another output."


@dataclass
class DraftPlan:
    """What an unfinished store is to become. A resumed run must have the same one."""

    fingerprint: str | None
    #: Whether the fingerprint is a job's. Only then is abandoned work guarded.
    of_job: bool
    #: The format, type and shape of each array, and apart from those its chunk shape.
    arrays: dict[str, Any]
    chunks: dict[str, Any]
    overwrite: bool
    run: str = field(default_factory=short_token)
    #: Whether the chunks go straight to the output, and whether what lies there is this run's.
    in_place: bool = False
    owns_output: bool = False

    @classmethod
    def saved_for(cls, output: Folder) -> "DraftPlan | None":
        """The plan of a run that has begun this output and not ended."""
        try:
            return cls(**work_folder(output).read_json(PLAN) or {})
        except TypeError:
            return None

    def save_for(self, output: Folder) -> None:
        """Record the plan for a later run."""
        work_folder(output).write(PLAN, json.dumps(asdict(self)).encode())

    def chunk_folder(self, output: Folder) -> Folder:
        """Where the chunks go."""
        return output if self.in_place else work_folder(output) / f"new-{self.run}"


def work_folder(output: Folder) -> Folder:
    """The folder in which an output is made."""
    return output.with_ending(".partial")


def preparing(output: Folder) -> AbstractContextManager[None]:
    """A context that explains why an output cannot be begun."""
    needs = "the URL and the credentials" if output.remote else "space and permissions"
    return output.failing_as(InputError, "written", f"Check {needs}, or choose another output.")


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
    with preparing(output):
        check_place(output)
        check_unlocked(work_folder(output), resume)
        check_contents(output, overwrite, resume, fingerprint)


def check_place(output: Folder) -> None:
    """Refuse a path that cannot be written."""
    work = work_folder(output)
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


def check_contents(output: Folder, overwrite: bool, resume: bool, fingerprint: str | None) -> bool:
    """Refuse to destroy or to continue the wrong thing. Return whether the work is already done."""
    saved, attributes = DraftPlan.saved_for(output), root_attributes(output)
    # A run that was killed just after its last step leaves a plan, and no chunks of its own.
    if saved and attributes is not None and f"new-{saved.run}" not in work_folder(output).names():
        saved = None
    if resume and saved:
        if saved.fingerprint != fingerprint:
            raise changed_error(output)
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
        check_replaceable(output, overwrite)
    return False


def check_replaceable(output: Folder, overwrite: bool) -> None:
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


def changed_error(output: Folder) -> InputError:
    """The error for resuming something other than what was begun."""
    return InputError(
        f"{output} cannot be resumed: the job or its input has changed since it was begun. "
        "Undo the change, or start again with --overwrite and without --resume."
    )
