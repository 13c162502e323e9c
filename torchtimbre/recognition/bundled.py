"""The bundled models, loaded once for each device."""

import functools

import torch

from torchtimbre.learned.separation import LearnedSeparation
from torchtimbre.models.base import Recogniser
from torchtimbre.models.beat_tracker import BeatTracker
from torchtimbre.models.note_finder import NoteFinder
from torchtimbre.models.storage import BEST_RECOGNISER, BUNDLED, NOTE_FINDER, WEIGHTS, read_model_as
from torchtimbre.models.stroke_finder import StrokeFinder


@functools.cache
def recogniser(device: torch.device) -> Recogniser:
    return read_model_as(WEIGHTS / BUNDLED[BEST_RECOGNISER], Recogniser, "a recogniser").to(device)


@functools.cache
def note_finder(device: torch.device) -> NoteFinder:
    return read_model_as(WEIGHTS / BUNDLED[NOTE_FINDER], NoteFinder, "a note finder").to(device)


@functools.cache
def stroke_finder(device: torch.device) -> StrokeFinder:
    return read_model_as(WEIGHTS / BUNDLED["strokes-0"], StrokeFinder, "a stroke finder").to(device)


@functools.cache
def beat_tracker(device: torch.device) -> BeatTracker:
    return read_model_as(WEIGHTS / BUNDLED["beats-0"], BeatTracker, "a beat tracker").to(device)


@functools.lru_cache(maxsize=4)  # recordings can have any rate
def separation(sample_rate: float, device: torch.device) -> LearnedSeparation:
    return LearnedSeparation(sample_rate).to(device)
