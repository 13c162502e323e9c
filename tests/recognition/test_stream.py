import gc
import itertools
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import torch

import torchtimbre as tt
from tests.signals import RATE, hz, render, tone
from torchtimbre.evaluation.metrics import match_notes
from torchtimbre.io.audio.samples import read_audio
from torchtimbre.recognition.live import naming

FIXTURES = Path(__file__).parents[1] / "fixtures"
TUNE = [tt.Note(0.3, 0.8, 60), tt.Note(0.9, 1.3, 64), tt.Note(1.4, 2.2, 67)]


def streamed(audio, sizes=(800,), rate=RATE, **options):
    stream, notes, start = tt.Stream(rate, **options), [], 0
    for size in itertools.cycle(sizes):
        if start >= audio.shape[-1]:
            return sorted(notes + stream.close(), key=lambda note: note.onset)
        notes += stream.feed(audio[..., start : start + size])
        start += size


def pitches(notes):
    return [note.pitch for note in notes]


def test_it_gives_what_the_whole_file_gives_and_soon(example):
    audio = read_audio(example[0], RATE)
    stream, notes, waits, first_seen = tt.Stream(RATE), [], [], []
    for stop in range(800, len(audio) + 800, 800):
        ended = stream.feed(audio[stop - 800 : stop])
        notes += ended
        waits += [stop / RATE - note.offset for note in ended]
        first_seen += [(note, stop / RATE) for note in stream.sounding]
    notes += stream.close()
    whole = tt.identify(example[0])
    pairs = match_notes(whole, notes, 0.05)
    assert 2 * len(pairs) / (len(whole) + len(notes)) > 0.95
    assert np.mean([whole[a].instrument == notes[b].instrument for a, b in pairs]) > 0.8
    assert np.median([abs(whole[a].offset - notes[b].offset) for a, b in pairs]) < 0.02
    assert np.median([abs(whole[a].velocity - notes[b].velocity) for a, b in pairs]) < 15
    assert np.quantile(waits, 0.95) < 1

    def delay(note):
        alike = (
            time for early, time in first_seen if early.pitch == note.pitch and abs(early.onset - note.onset) < 0.1
        )
        return next(alike, np.inf) - note.onset

    assert np.mean([delay(note) < 0.6 for note in notes]) > 0.95
    assert next(iter(stream.line_up)) in whole.line_up
    assert (stream.sounding, stream.drums) == ([], False)


def test_the_blocks_do_not_matter():
    audio = render(TUNE, 2.3, 44100)
    results = [streamed(audio, sizes, 44100) for sizes in ([2205], [10**6], [1, 0, 4999, 64])]
    assert pitches(results[0]) == [60, 64, 67]
    assert all(list(map(vars, notes)) == list(map(vars, results[0])) for notes in results)


@pytest.mark.parametrize(
    "change",
    [
        lambda x: 1e-6 * x,
        lambda x: (x * 30000).numpy().astype(np.int16),
        lambda x: x + 0.4,
        lambda x: torch.stack([x, 0 * x]),
        lambda x: torch.stack([x, -x]),
        lambda x: (8 * x).clamp(-1, 1),
    ],
    ids=["faint", "integers", "offset", "one side", "inverted", "clipped"],
)
def test_any_level_and_layout_is_heard(change):
    assert pitches(streamed(change(render(TUNE, 2.3)))) == [60, 64, 67]


def test_silence_and_nan_do_not_end_it():
    audio = torch.cat(
        [torch.zeros(2 * RATE), torch.full((900,), torch.nan), torch.tensor([torch.inf]), render(TUNE, 3)]
    )
    with pytest.warns(UserWarning, match="NaN or infinite samples after 2.00 s") as caught:
        notes = streamed(audio)
    assert (pitches(notes), len(caught)) == ([60, 64, 67], 1)
    assert notes[0].onset == pytest.approx(2.36, abs=0.04)


def test_it_hears_again_after_a_bang():
    audio = torch.cat([torch.tensor([1e30, -1e30]), torch.zeros(63 * RATE), render(TUNE, 3)])
    assert pitches(streamed(audio, [RATE]))[-3:] == [60, 64, 67]


def test_a_long_note_is_one_note_and_ends_with_the_stream():
    stream = tt.Stream(RATE, ["synth", "flute"])
    assert stream.feed(torch.cat([torch.zeros(RATE // 2), tone(hz(57), 6)])) == []
    assert pitches(stream.sounding) == [57]
    [note] = stream.close()
    assert (note.onset, note.offset) == pytest.approx((0.5, 6.5), abs=0.05)
    assert note.instrument in ("synth", "flute") and len(note.bends) > 300 and max(map(abs, note.bends[9:-9])) < 0.1
    assert stream.close() == []
    with pytest.raises(ValueError, match="closed"):
        stream.feed(torch.zeros(1))


def test_it_follows_the_tuning():
    stream = tt.Stream(RATE)
    notes = stream.feed(render([tt.Note(n.onset, n.offset, n.pitch - 0.32) for n in TUNE], 3.5))
    assert pitches(notes) == [60, 64, 67]
    assert stream.tuning == pytest.approx(432, abs=3)


def test_memory_does_not_grow(monkeypatch):
    monkeypatch.setattr(naming, "REMEMBERED_NOTES", 4)
    stream, audio = tt.Stream(RATE, context=False), render(TUNE, 2.56)
    sizes = []
    for turn in range(9):
        if turn == 3:
            tracemalloc.start()
        assert turn == 0 or len(stream.feed(audio)) >= 2
        gc.collect()
        sys._clear_type_cache()
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    # A leak shows in every turn: keeping the notes would cost over 4000 bytes each. Python's tables grow only at times.
    assert np.diff(sizes[5:]).min() < 1000


def test_it_takes_any_recogniser_but_only_a_note_finder():
    model = tt.load_model(FIXTURES / "network-1.safetensors")
    notes = streamed(render(TUNE, 2.3), model=model)
    assert pitches(notes) == [60, 64, 67] and {note.instrument for note in notes} <= set(model.classes)
    with pytest.raises(ValueError, match="--task note-finder"):
        tt.Stream(RATE, pitch_model=FIXTURES / "pitch-1.safetensors")


@pytest.mark.parametrize("samples", [np.zeros((800, 2)), np.zeros((1, 1, 1)), b"ab", np.zeros(3, complex)])
def test_bad_blocks_are_refused(samples):
    with pytest.raises(ValueError, match="samples must"):
        tt.Stream(RATE).feed(samples)


@pytest.mark.parametrize("size", [1e6, 1e30])
def test_one_huge_sample_does_not_deafen_it(size):
    audio = render([tt.Note(2.2, 2.7, 60), tt.Note(2.8, 3.3, 67)], 3.6)
    audio[100] = size
    stream = tt.Stream(RATE)
    assert [note.pitch for note in stream.feed(audio) + stream.close()] == [60, 67]
