"""Who plays what, as it is played."""

from collections import deque
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchtimbre._devices import host_by_default
from torchtimbre._numbers import check_range
from torchtimbre.io.paths import PathLike
from torchtimbre.limits import MAX_SAMPLE_RATE
from torchtimbre.models.base import PitchModel, Recogniser
from torchtimbre.models.kinds import classifier_of
from torchtimbre.models.stroke_finder import StrokeFinder
from torchtimbre.notes.note import Note
from torchtimbre.notes.transcript import tuning_hz
from torchtimbre.notes.voices import VoiceLinker
from torchtimbre.recognition import bundled
from torchtimbre.recognition.classifiers.prediction import FALSE_NOTE
from torchtimbre.recognition.identification import as_pitch_model, as_recogniser
from torchtimbre.recognition.inputs import Device, class_indices
from torchtimbre.recognition.live.following import LiveNote, NoteFollower
from torchtimbre.recognition.live.measuring import Expression
from torchtimbre.recognition.live.naming import LiveNamer, Named
from torchtimbre.recognition.live.window import (
    FRAME_SECONDS,
    HOP_LENGTH,
    STEP_FRAMES,
    UNSETTLED_FRAMES,
    Window,
    Windows,
)
from torchtimbre.recognition.stage_values import HeardNote
from torchtimbre.recognition.stages.naming import with_name
from torchtimbre.recognition.stages.stroke_finding import strokes_in

_FEWEST_FRAMES = 10  # of a note, before it is worth naming
_DRUM_STEPS = 6  # from one look for drums to the next
_DRUM_CLIP_STEPS = 12  # that each look takes in
_DRUM_LOOKS = 8  # that count


class _Drums:
    """Whether drums have played lately."""

    def __init__(self, model: StrokeFinder) -> None:
        self.model = model
        self._steps = deque[Tensor](maxlen=_DRUM_CLIP_STEPS)
        self._looks = deque[bool](maxlen=_DRUM_LOOKS)

    @property
    def play(self) -> bool | None:
        return 2 * sum(self._looks) >= len(self._looks) if self._looks else None

    def listen(self, window: Window) -> None:
        self._steps.append(window.audio[-STEP_FRAMES * HOP_LENGTH :] * 10 ** (window.peak_db / 20))
        if window.stop // STEP_FRAMES % _DRUM_STEPS == 0:
            clip = torch.cat(list(self._steps)) / 10 ** (window.peak_db / 20)
            self._looks.append(bool(strokes_in([clip], self.model)[0]))


class Stream:
    """`identify` for sound that is still arriving. It follows the level and the tuning as they change.

    A note is in `sounding` about half a second after it starts, and is returned, for good, less than a second after
    it ends. Times are in seconds from the first sample.

    Args:
        sample_rate: of the samples that it will be fed, in Hz.
        instruments: those that play, if you know. The default is every class of the model.
        model: a file from `torchtimbre train`, or a loaded recogniser, in place of the bundled one.
        pitch_model: a note finder or its file, in place of the bundled one.
        context: name each note with the help of the earlier ones, instead of judging it alone.
        device: CUDA where there is one, by default.

    Example:
        >>> stream = tt.Stream(16000)
        >>> tone = torch.sin(2 * torch.pi * 440 * torch.arange(16000) / 16000)
        >>> stream.feed(tone), [note.pitch for note in stream.sounding]
        ([], [69])
        >>> [note.pitch for note in stream.close()]
        [69]
    """

    @host_by_default()
    def __init__(
        self,
        sample_rate: float,
        instruments: str | Iterable[str] | None = None,
        *,
        model: Recogniser | PathLike | None = None,
        pitch_model: PitchModel | PathLike | None = None,
        context: bool = True,
        device: Device = None,
    ) -> None:
        check_range("sample_rate", sample_rate, 1000, MAX_SAMPLE_RATE)
        recogniser = as_recogniser(model, device)
        place = recogniser.device
        finder = as_pitch_model(pitch_model, place)
        if finder.makes_its_own_notes or finder.hop_length != HOP_LENGTH:
            source = "pitch_model" if pitch_model is finder else pitch_model
            raise ValueError(f"{source}: cannot follow live sound; train one with --task note-finder")
        classifier = classifier_of(recogniser, context)
        self._windows = Windows(sample_rate)
        self._follower = NoteFollower(finder)
        self._expression = Expression(place)
        self._drums = _Drums(bundled.stroke_finder(place))
        self._namer = LiveNamer(classifier, class_indices(instruments, recogniser.classes), instruments is not None)
        self._voices = VoiceLinker()
        self._sounding: list[Note] = []
        self._is_closed = False

    @property
    def sounding(self) -> list[Note]:
        """The notes not yet returned, with their offsets so far. They may still change, or prove false."""
        return list(self._sounding)

    @property
    def line_up(self) -> dict[str, float]:
        """The probability that each instrument has played so far, the likeliest first."""
        return self._namer.line_up

    @property
    def tuning(self) -> float:
        """The frequency of A4, in Hz, at which the latest notes sound."""
        return tuning_hz(self._follower.tuning)

    @property
    def drums(self) -> bool | None:
        """Whether drums have played in the last quarter of a minute, or None if that has not been judged."""
        return self._drums.play

    def _result(self, note: LiveNote, named: Named, tuning: float) -> Note | None:
        """None for a note that is false."""
        onset = round(note.start * FRAME_SECONDS, 4)
        offset = round(min(note.stop * FRAME_SECONDS, self._windows.seconds), 4)
        if named.choice == FALSE_NOTE or offset <= onset:
            return None
        key = round(note.pitch - tuning)
        velocity = self._expression.velocity(note)
        bends = self._expression.bends(note, key)
        heard = HeardNote(onset, offset, key, sounding_pitch=note.pitch, velocity=velocity, bends=bends)
        probabilities = named.probabilities.astype(float).round(3).tolist()
        return with_name(heard, self._namer.names, probabilities, named.choice).as_result()

    def _step(self, window: Window, settled: float) -> list[Note]:
        """The stages of the pipeline on one window. Gives the notes that end before the frame `settled`."""
        self._follower.follow(window)
        self._drums.listen(window)
        youngest = window.stop - _FEWEST_FRAMES
        waiting = [note for note in self._follower.notes if not note.is_final and note.start <= youngest]
        self._follower.settle(settled)
        self._expression.measure(window, waiting)
        names = self._namer.name(window, self._follower.notes, waiting)

        tuning = self._follower.tuning
        self._sounding = []
        ended = []
        embeddings = []
        for note, named in zip(waiting, names):
            result = self._result(note, named, tuning)
            if result and note.is_final:
                ended.append(result)
                embeddings.append(named.embedding)
            elif result:
                self._sounding.append(result)
        voices = self._voices.link(ended, np.array(embeddings)) if ended else []
        return [replace(note, voice=voice) for note, voice in zip(ended, voices)]

    @host_by_default()
    @torch.inference_mode()
    def feed(self, samples: Tensor | np.ndarray) -> list[Note]:
        """Hear the next block. How the sound is cut into blocks changes nothing.

        Args:
            samples: `(samples,)` or `(channels, samples)`, of any length and at any level. NaN is heard as silence.

        Returns:
            The notes that have ended since the last call, with their instruments.
        """
        if self._is_closed:
            raise ValueError("the stream is closed; make a new one to hear more")
        windows = self._windows.feed(samples)
        return [note for window in windows for note in self._step(window, window.stop - UNSETTLED_FRAMES)]

    @host_by_default()
    @torch.inference_mode()
    def close(self) -> list[Note]:
        """End the stream, and return the notes that `feed` has not."""
        if self._is_closed:
            return []
        self._is_closed = True
        *windows, last = self._windows.close()
        notes = [note for window in windows for note in self._step(window, window.stop - UNSETTLED_FRAMES)]
        return notes + self._step(last, np.inf)
