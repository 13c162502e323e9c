"""The bundled models, loaded once for each device."""

import functools

import torch

from torchtimbre.models.base import Recogniser
from torchtimbre.models.beat_tracker import BeatTracker
from torchtimbre.models.note_finder import NoteFinder
from torchtimbre.models.storage import WEIGHTS, load_model, load_pitch_model, read_model


@functools.cache
def recogniser(device: torch.device) -> Recogniser:
    return load_model().to(device)


@functools.cache
def note_finder(device: torch.device) -> NoteFinder:
    finder = load_pitch_model()
    assert isinstance(finder, NoteFinder)
    return finder.to(device)


@functools.cache
def beat_tracker(device: torch.device) -> BeatTracker:
    tracker = read_model(WEIGHTS / "beats.safetensors")
    assert isinstance(tracker, BeatTracker)
    return tracker.to(device)
