"""One job over many files: a glob as its input, and a name pattern as its output."""

import json
import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import Any

from pipelines.console import BatchError, error_text, forget_notes, say
from pipelines.job import paths
from pipelines.job.loader import PLACEHOLDER, Job, job_from
from pipelines.job.output import Output, stamp
from regrid.errors import InputError

#: In each output folder, a line for each finished output: its name, its stamp and its job.
_RECORD = ".regrid-finished"


@dataclass(frozen=True)
class Member:
    """One file of a batch. ``glob`` is the input that matched it."""

    batch: Job
    glob: str
    file: str

    def filled(self, text: str) -> str:
        """A path of the job, with this file in place of the glob and the placeholders."""
        if text == self.glob:
            return self.file
        path = PurePosixPath(Path(paths.resolve(self.file, self.batch.folder)).as_posix())
        parts = {"name": path.stem, "stem": path.stem, "folder": path.parent.name}
        return PLACEHOLDER.sub(lambda found: parts[found[1]], text)

    def place_of(self, text: str) -> str:
        """Where a path of the job lies for this file, with links followed."""
        path = paths.resolve(self.filled(text), self.batch.folder)
        return path if paths.is_url(path) else os.path.realpath(path)

    def job(self) -> Job:
        """The job for this file alone."""
        document = replace(self.batch.document, values=self._values(self.batch.document.values))
        return job_from(document, self.batch.folder, self.batch.file)

    def _values(self, given: Any) -> Any:
        if isinstance(given, dict):
            return {k: v if k == "storage_options" else self._values(v) for k, v in given.items()}
        if isinstance(given, list):
            return [self._values(value) for value in given]
        return self.filled(given) if isinstance(given, str) else given


def members_of(batch: Job) -> list[Member]:
    """The files of a batch. It is refused if one's output would replace another's, or an input."""
    with batch.blaming("input"):
        sources = batch.inputs.values()
        globs = [s for s in sources if paths.is_glob(s.path, batch.folder, brackets=True)]
        if len(globs) > 1 or (not globs and len(sources) != 1):
            raise InputError(
                f"The output is a name pattern, which needs one glob among the inputs, and there "
                f"are {len(globs)}. Give one, such as 'stacks/*.sgy'."
            )
        (source,) = globs or sources
        files = [source.path]
        if globs:
            files = paths.matches(source.path, batch.folder, source.storage_options)
    members = [Member(batch, source.path, file) for file in files]
    with batch.blaming("output"):
        # The glob may also match what an earlier run of the job wrote.
        outputs = {member.place_of(batch.output.path) for member in members}
        members = [
            member
            for member in members
            if (path := member.place_of(source.path)) not in outputs or not _makers(path)
        ] or members
    for key, pattern in (("output", batch.output.path), ("report", batch.report)):
        if pattern is not None:
            with batch.blaming(key):
                _check_apart(members, pattern)
    return members


def _check_apart(members: list[Member], pattern: str) -> None:
    read = {m.place_of(source.path) for m in members for source in m.batch.sources.values()}
    writers: dict[str, Member] = {}
    for member in members:
        path = member.place_of(pattern)
        if path in read:
            raise InputError(
                f"For {member.file} the job would write {path}, which is one of its own inputs, "
                "and is never overwritten. Write to another folder."
            )
        # Windows and macOS do not tell capitals apart.
        if (other := writers.setdefault(path.casefold(), member)) is not member:
            raise InputError(
                f"{other.file} and {member.file} would both be written to {path}. Tell them apart "
                "with {name} or {folder} in the path, or narrow the glob."
            )


def for_each(members: list[Member], work: Callable[[Job], str]) -> None:
    """Work on each file, go on past any that fails, and end with a summary.

    ``work`` returns a word for what it did, such as "written".
    """
    outcomes: list[str] = []
    failures: list[str] = []
    status, cause = 2, None
    try:
        for number, member in enumerate(members, 1):
            say(f"File {number} of {len(members)}: {member.file}")
            forget_notes()
            try:
                outcomes.append(work(member.job()))
            except BrokenPipeError:
                raise
            except Exception as error:  # noqa: BLE001 (whatever it is, the other files may work)
                say(f"Error: {error_text(error)}")
                outcomes.append("failed")
                failures.append(f"{member.file}: {error_text(error)}")
                if not isinstance(error, InputError):
                    status, cause = 1, cause or error
    except KeyboardInterrupt:
        say("\n  ".join([_summary(outcomes, len(members)), *failures]))
        raise KeyboardInterrupt("The finished outputs are kept: go on with --resume.") from None
    if failures:
        raise BatchError(
            "\n  ".join([_summary(outcomes, len(members)), *failures]), status
        ) from cause
    say(_summary(outcomes, len(members)))


def _summary(outcomes: list[str], total: int) -> str:
    outcomes = outcomes + ["not done"] * (total - len(outcomes))
    counts = ", ".join(f"{outcomes.count(word)} {word}" for word in dict.fromkeys(outcomes))
    return f"Of {total} file{'s' * (total > 1)}: {counts}."


def is_finished(output: Output) -> bool:
    """Whether this very job wrote the output, from the same inputs, and it is unchanged since."""
    return output.fingerprint in _makers(output.path)


def record_finished(output: Output) -> None:
    """Note a local output for :func:`is_finished`. Most formats have no room for that inside."""
    if not paths.is_url(output.path):
        path = Path(os.path.realpath(output.path))
        entry = [path.name, stamp(str(path), None), output.fingerprint]
        with path.with_name(_RECORD).open("a", encoding="ascii") as record:
            print(json.dumps(entry), file=record)


def _makers(output: str) -> list[str]:
    """The fingerprints of the jobs that are on record as having written a file as it is now."""
    path, entries = Path(os.path.realpath(output)), []
    with suppress(OSError):
        lines = [] if paths.is_url(output) else path.with_name(_RECORD).read_bytes().splitlines()
        for line in lines:
            with suppress(ValueError, TypeError):  # A line that a killed run cut short.
                name, state, fingerprint = json.loads(line)
                entries += [(state, fingerprint)] if name == path.name else []
    with suppress(OSError, InputError):
        now = entries and stamp(str(path), None)
        return [fingerprint for state, fingerprint in entries if state == now]
    return []
