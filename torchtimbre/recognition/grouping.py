"""Working through any number of recordings in flat memory, with the next ones decoded meanwhile."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import torch

from torchtimbre._errors import USER_ERRORS
from torchtimbre.models.base import SAMPLE_RATE
from torchtimbre.notes.transcript import Transcript
from torchtimbre.recognition.pipeline import Pipeline
from torchtimbre.recognition.stage_values import Job
from torchtimbre.recognition.threads import in_a_lane, lane_count

T = TypeVar("T")
Result = tuple[T, Job | None, Transcript | Exception]

_WORKERS = 2
_AHEAD = 4
# A group is what can share batches. A CPU needs only small ones, so it hands out its results sooner.
_GROUP_SAMPLES = {"cpu": 60 * SAMPLE_RATE, "other": 900 * SAMPLE_RATE}
_GROUP_RECORDINGS = 256
_FEWEST_CLIPS = 3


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


def _groups(prepared: Iterator[tuple[T, Job | Exception]], samples: int) -> Iterator[list[tuple[T, Job | Exception]]]:
    group: list[tuple[T, Job | Exception]] = []
    for entry in prepared:
        group.append(entry)
        if len(group) == _GROUP_RECORDINGS or _samples(group) >= samples:
            yield group
            group = []
    if group:
        yield group


def _samples(group: list[tuple[T, Job | Exception]]) -> int:
    return sum(len(job.audio) for _, job in group if isinstance(job, Job))


def _finished(pipeline: Pipeline, group: list[tuple[T, Job | Exception]]) -> list[Result[T]]:
    results = iter(_run(pipeline, [job for _, job in group if isinstance(job, Job)]))
    return [(item, job, next(results)) if isinstance(job, Job) else (item, None, job) for item, job in group]


def in_groups(pipeline: Pipeline, items: Iterable[T], prepare: Callable[[T], Job]) -> Iterator[Result[T]]:
    """Each item in order, with the job that `prepare` made of it, and its notes or what was wrong with it.

    On a CPU, whole groups of short clips run on threads of their own, since their steps are too small to share out.
    """
    # After a fork PyTorch rebuilds its pool, and our threads must not race to do that.
    torch.set_num_threads(torch.get_num_threads())
    lanes = lane_count() if pipeline.device.type == "cpu" else 1
    samples = _GROUP_SAMPLES.get(pipeline.device.type, _GROUP_SAMPLES["other"])
    running = deque[Future[list[Result[T]]]]()
    try:
        for group in _groups(_prepared(items, prepare), samples):
            is_clips = lanes > 1 and len(group) >= _FEWEST_CLIPS and (bool(running) or _samples(group) >= samples)
            if is_clips:
                running.append(in_a_lane(_finished, pipeline, group))
            while len(running) > lanes * is_clips:
                yield from running.popleft().result()
            if not is_clips:
                yield from _finished(pipeline, group)
        while running:
            yield from running.popleft().result()
    finally:
        for future in running:
            future.cancel()
