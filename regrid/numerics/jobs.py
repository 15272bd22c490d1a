"""Work on arrays in memory, divided into jobs that the caller may run on several cores."""

from collections.abc import Callable, Sequence

#: A piece of work that writes its own part of an output.
Job = Callable[[], object]
#: Does jobs, in any order or at once.
Runner = Callable[[Sequence[Job]], None]


def in_turn(jobs: Sequence[Job]) -> None:
    """Do jobs one after another."""
    for job in jobs:
        job()


def bands(count: int, size: int) -> list[slice]:
    """Some rows or samples, divided among jobs."""
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]
