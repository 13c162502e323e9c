"""Working through any number of recordings in flat memory, with the next ones decoded meanwhile."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

from torchtimbre._errors import USER_ERRORS
from torchtimbre.models.base import SAMPLE_RATE
from torchtimbre.notes.transcript import Transcript
from torchtimbre.recognition.pipeline import Pipeline
from torchtimbre.recognition.recording import Job

T = TypeVar("T")
_WORKERS = 2
_AHEAD = 4
# A group is what can share batches. A CPU needs only small ones, so it hands out its results sooner.
_GROUP_SAMPLES = {"cpu": 60 * SAMPLE_RATE, "other": 900 * SAMPLE_RATE}
_GROUP_RECORDINGS = 256


def _prepared(items: Iterable[T], prepare: Callable[[T], Job]) -> Iterator[tuple[T, Job | Exception]]:
    def result(future: Future[Job]) -> Job | Exception:
        try:
            return future.result()
        except USER_ERRORS as error:
            return error

    waiting: deque[tuple[T, Future[Job]]] = deque()
    pool = ThreadPoolExecutor(_WORKERS)
    try:
        for item in items:
            waiting.append((item, pool.submit(prepare, item)))
            if len(waiting) > _AHEAD:
                item, future = waiting.popleft()
                yield item, result(future)
        while waiting:
            item, future = waiting.popleft()
            yield item, result(future)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _run(pipeline: Pipeline, jobs: list[Job]) -> list[Transcript | Exception]:
    """A recording that fails does not take its group with it."""
    try:
        return list(pipeline(jobs))
    except USER_ERRORS as error:
        if len(jobs) == 1:
            return [type(error)(f"{jobs[0].name}: {error}") if jobs[0].name else error]
    return [result for job in jobs for result in _run(pipeline, [job])]


def in_groups(
    pipeline: Pipeline, items: Iterable[T], prepare: Callable[[T], Job]
) -> Iterator[tuple[T, Job | None, Transcript | Exception]]:
    """Each item in order, with the job that `prepare` made of it, and its notes or what was wrong with it."""
    most = _GROUP_SAMPLES.get(pipeline.device.type, _GROUP_SAMPLES["other"])
    group: list[tuple[T, Job | Exception]] = []

    def finish() -> Iterator[tuple[T, Job | None, Transcript | Exception]]:
        results = iter(_run(pipeline, [job for _, job in group if isinstance(job, Job)]))
        while group:
            item, job = group.pop(0)
            yield (item, job, next(results)) if isinstance(job, Job) else (item, None, job)

    for prepared in _prepared(items, prepare):
        group.append(prepared)
        if len(group) == _GROUP_RECORDINGS or sum(len(job.audio) for _, job in group if isinstance(job, Job)) >= most:
            yield from finish()
    yield from finish()
