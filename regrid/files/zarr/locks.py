"""One job at a time for each output, on any file system and without a server.

A lock is a numbered file that names its owner. A job takes over from a dead owner by creating the
next number, which only one job can do. Each writer checks that its lock still stands before it
stores a chunk, so a job that was wrongly taken for dead stops instead of writing on.
"""

import json
import os
import re
import socket
import time
import uuid
from dataclasses import dataclass
from typing import Any

import psutil

from regrid.errors import InputError, RunError
from regrid.files.zarr.folders import Folder

LOCK_NAME = re.compile(r"lock\.(\d+)")


@dataclass(frozen=True)
class Lock:
    """The right to write in a work folder."""

    folder: Folder
    name: str
    content: bytes

    @classmethod
    def take(cls, folder: Folder, resume: bool) -> "Lock":
        """Lock a folder, or refuse because another job has it."""
        earlier = check_unlocked(folder, resume)
        owner = {
            "host": socket.gethostname(),
            "process": os.getpid(),
            "started": _start_of(psutil.Process()),
            "token": uuid.uuid4().hex,
        }
        number = max(earlier, default=0) + 1
        lock = cls(folder, f"lock.{number}", json.dumps(owner).encode())
        if not folder.create(lock.name, lock.content) or max(_numbers(folder), default=0) > number:
            lock.release()
            raise InputError(
                f"Another job has just begun to write in {folder}. "
                "Wait for it, or choose another output."
            )
        folder.remove(*(f"lock.{number}" for number in earlier))
        return lock

    def confirm(self) -> None:
        """Stop unless the lock is still ours."""
        if self.folder.read(self.name) != self.content:
            raise RunError(
                f"This job's lock in {self.folder} is not there, as seen from "
                f"{socket.gethostname()}. Either another job took the output over, or the workers "
                "cannot see this path. Write to storage that every worker shares."
            )

    def release(self) -> None:
        """Give the lock up, if it is still ours."""
        if self.folder.read(self.name) == self.content:
            self.folder.remove(self.name)


def check_unlocked(folder: Folder, resume: bool) -> list[int]:
    """Refuse a folder that a running job has locked. Return the numbers of abandoned locks.

    Whether a job on another machine still runs cannot be known. Resuming takes its place.
    """
    numbers = _numbers(folder)
    owner = folder.read_json(f"lock.{max(numbers)}") if numbers else None
    if numbers and owner is None:
        # Its owner has yet to fill the file, or died before it could.
        time.sleep(0.5)
        owner = folder.read_json(f"lock.{max(numbers)}")
    if owner is None:
        return numbers
    job = f"Another job (process {owner['process']} on {owner['host']})"
    if owner["host"] != socket.gethostname():
        if not resume:
            raise InputError(
                f"{job} has locked {folder}. Wait for it, or choose another output. If it has "
                f"died, go on with --resume, or delete lock.{max(numbers)} in that folder."
            )
    elif _is_running(owner):
        raise InputError(f"{job} is writing in {folder}. Wait for it, or choose another output.")
    return numbers


def _numbers(folder: Folder) -> list[int]:
    return [int(match[1]) for name in folder.names() if (match := LOCK_NAME.fullmatch(name))]


def _start_of(process: psutil.Process) -> float:
    """Seconds from boot to a process's start, which setting the clock does not change."""
    return float(process.create_time() - psutil.boot_time())


def _is_running(owner: dict[str, Any]) -> bool:
    try:
        process = psutil.Process(owner["process"])
        same = abs(_start_of(process) - owner["started"]) < 2
        return bool(same and process.status() != psutil.STATUS_ZOMBIE)
    except psutil.NoSuchProcess:
        return False
    except psutil.AccessDenied:
        return True
