"""Linking the pitches of successive frames into tracks, with Brenzikofer's agents."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from torchtimbre.functional.harmonics import harmonic_peaks, total_level
from torchtimbre.functional.units import hz_to_midi, midi_to_hz, split_silence

_REACH = 1.0  # semitones
_EXTENSION_DB = 12.0

Frame = list[tuple[float, float, float]]
"""The (pitch, strength, onset strength) of everything that is heard in one frame."""


@dataclass
class Track:
    """What one agent followed, from frame `start` on."""

    start: int
    points: Frame = field(default_factory=list)

    @property
    def stop(self) -> int:
        return self.start + len(self.points)


def frames_of(pitch: Tensor, strength: Tensor, onset: Tensor) -> list[Frame]:
    """From `(sources, time)` tensors, in which a strength of 0 means nothing is heard."""
    frames: list[Frame] = [[] for _ in range(pitch.shape[-1])]
    source, time = strength.nonzero(as_tuple=True)
    for frame, *point in zip(time.tolist(), *(x[source, time].tolist() for x in (pitch, strength, onset))):
        frames[frame].append((point[0], point[1], point[2]))
    return frames


def frames_of_f0(f0: Tensor) -> list[Frame]:
    f0, sounding = split_silence(f0)
    return frames_of(hz_to_midi(f0), sounding.float(), torch.zeros_like(f0))


def follow(frames: Iterable[Frame], patience: int = 1) -> Iterator[Track]:
    """Each agent takes the nearest free pitch within a semitone, and ends after `patience` frames without one."""
    agents: list[Track] = []
    for time, frame in enumerate(frames):
        distances = (
            (abs(agent.points[-1][0] - point[0]), number, index)
            for number, agent in enumerate(agents)
            for index, point in enumerate(frame)
        )
        free = set(range(len(frame)))
        for _, number, index in sorted(pair for pair in distances if pair[0] < _REACH):
            agent = agents[number]
            if index in free and agent.stop <= time:
                agent.points += [(agent.points[-1][0], 0.0, 0.0)] * (time - agent.stop) + [frame[index]]
                free.remove(index)
        yield from (agent for agent in agents if time - agent.stop >= patience)
        agents = [agent for agent in agents if time - agent.stop < patience]
        agents += [Track(time, [frame[index]]) for index in sorted(free)]
    yield from agents


def extend(tracks: list[Track], magnitude: Tensor, sample_rate: float, most: int) -> None:
    """Grow each track by up to `most` frames at both ends, while its harmonics stay near their usual level."""
    for track in tracks:
        first = max(track.start - most, 0)
        stop = min(track.stop + most, magnitude.shape[-1])
        pitch = np.pad([point[0] for point in track.points], (track.start - first, stop - track.stop), "edge")
        f0 = midi_to_hz(torch.from_numpy(pitch)).to(magnitude)[None]
        _, amps_db, mask = harmonic_peaks(magnitude[:, first:stop], f0, sample_rate=sample_rate, harmonics=4)
        level = total_level(amps_db, mask, -2).flatten().cpu().numpy()
        free = level > np.median(level[track.start - first : track.stop - first]) - _EXTENSION_DB
        for other in tracks:
            is_near = other is not track and other.start < stop and other.stop > first
            if is_near and abs(other.points[len(other.points) // 2][0] - np.median(pitch)) < 1.5 * _REACH:
                free[max(other.start - first, 0) : other.stop - first] = False
        before = int(free[: track.start - first][::-1].cumprod().sum())
        after = int(free[track.stop - first :].cumprod().sum())
        track.points = track.points[:1] * before + track.points + track.points[-1:] * after
        track.start -= before
