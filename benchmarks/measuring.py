"""What every benchmark shares: a clock, a score and a way to report."""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import dask
import numpy as np
from threadpoolctl import threadpool_limits


@contextmanager
def threads(count: int) -> Iterator[None]:
    """Let Dask use this many threads, and BLAS none of its own."""
    scheduler = "synchronous" if count == 1 else "threads"
    with threadpool_limits(1), dask.config.set(scheduler=scheduler, num_workers=count):
        yield


def best_time(work: Callable[[], Any], repeats: int = 3) -> float:
    """The shortest wall-clock time of several runs, in seconds."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def best_times(
    contenders: Mapping[str, Callable[[], Any]], rounds: int, tidy: Callable[[], Any] = lambda: None
) -> dict[str, float]:
    """The best time of each. They take turns, so that a busy spell slows them all alike."""
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, work in contenders.items():
            # The second run finds the memory that the first one freed.
            for _ in range(2):
                times[name].append(best_time(work, 1))
                tidy()
    return {name: min(found) for name, found in times.items()}


def median_ratios(
    base: Callable[[], Any],
    contenders: Mapping[Any, Callable[[], Any]],
    rounds: int = 5,
    clock: Callable[[], float] = time.process_time,
) -> dict[Any, float]:
    """Each contender's time over that of ``base`` in the same round: the median of the rounds."""

    def seconds(work: Callable[[], Any]) -> float:
        work()  # The second run finds the memory that the first one freed.
        start = clock()
        work()
        return clock() - start

    times = np.array([[*map(seconds, [base, *contenders.values()])] for _ in range(rounds)])
    return dict(zip(contenders, np.median(times[:, 1:] / times[:, :1], axis=0), strict=True))


def snr(found: Any, truth: Any) -> float:
    """Signal-to-noise ratio in dB."""
    truth = np.asarray(truth, dtype=float)
    return float(10 * np.log10(np.sum(truth**2) / np.sum((np.asarray(found) - truth) ** 2)))


def report(
    what: str,
    value: float,
    unit: str = "",
    *,
    floor: float | None = None,
    ceiling: float | None = None,
) -> None:
    """Print one figure, with its target if it has one."""
    verdict = ""
    if floor is not None:
        verdict = f"at least {floor:g}: {'met' if value >= floor else 'MISSED'}"
    if ceiling is not None:
        verdict = f"at most {ceiling:g}: {'met' if value <= ceiling else 'MISSED'}"
    print(f"  {what:<62} {value:>9.4g} {unit:<9} {verdict}".rstrip(), flush=True)
