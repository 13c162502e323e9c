"""Train the bundled beat tracker on rendered scores and drummers. Make the banks first: see docs/training.md.

python train/train_beats.py --data DIR -o runs/beats.safetensors
"""

import argparse
import csv
import warnings
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, interpolate

import torchtimbre as tt
from torchtimbre.functional.units import peak_normalize
from torchtimbre.instruments import DRUM_KIT
from torchtimbre.io.notes.midi_reading import read_midi_parts
from torchtimbre.io.scores.score_files import read_midi_grid
from torchtimbre.mixing.generator import weighted_index
from torchtimbre.mixing.music.band_composer import compose_band
from torchtimbre.mixing.music.harmony import Harmony
from torchtimbre.mixing.music.lines import Sketch, within
from torchtimbre.mixing.music.score_windows import band_sketch, chamber_sketch
from torchtimbre.mixing.music.styles import STYLES
from torchtimbre.mixing.plan.planner import Plan
from torchtimbre.mixing.render.mixdown import PlannedBatch
from torchtimbre.models.beat_tracker import RISES, BeatTracker
from torchtimbre.notes.note import note_array
from torchtimbre.notes.timing.accents import FRAME_SECONDS
from torchtimbre.recognition.stages.beat_tracking import beat_features
from torchtimbre.training.modules.muon import Muon

SEED = 0
SECONDS = 14.0
CLIPS = 5000
STEPS = 9000
BATCH = 12
LEARNING_RATE = 4e-3
WEIGHT_DECAY = 0.05
# How often each folder of scores is drawn. Those of "groove" are drummers, with whom a composed band plays along.
FOLDERS = {"groove": 36, "freedoom": 14, "freedoom_attic": 6, "malandro": 4, "easyrpg": 4}
BANDS = tuple(FOLDERS)
FOLDERS |= {"lieder": 20, "hymns": 8, "orchestra": 8}
FILES_PER_FOLDER = 170
FEWEST_BEATS = 24
ON_GRID = 0.6  # the least share of a file's onsets; with fewer, its grid is not the music's
BEAT_SECONDS = (0.33, 1.05)  # that listeners tap to
RUBATO = 0.09  # the most by which the tempo of a score that has no drummer wanders, as a deviation
DRUMS_ALONE = 0.08
STRETCH = 0.2  # of the features, in training


class Piece(NamedTuple):
    folder: str
    parts: list[tuple[str | None, np.ndarray]]
    beats: np.ndarray
    downbeats: np.ndarray


def read_pieces(scores: Path) -> dict[str, list[Piece]]:
    pieces = defaultdict(list)
    with (scores / "index.csv").open() as stream:
        rows = list(csv.DictReader(stream))
    for row in (rows[index] for index in np.random.default_rng(SEED).permutation(len(rows))):
        folder = row["path"].partition("/")[0]
        is_sound = folder == "groove" or float(row["on_grid"]) >= ON_GRID
        if (
            folder not in FOLDERS
            or len(pieces[folder]) >= FILES_PER_FOLDER
            or not is_sound
            or float(row["seconds"]) < SECONDS
        ):
            continue
        with warnings.catch_warnings(action="ignore"):
            parts = read_midi_parts(scores / row["path"], drums=True)
            beats, downbeats = read_midi_grid(scores / row["path"])
        if len(beats) >= FEWEST_BEATS and 0.8 * BEAT_SECONDS[0] < np.median(np.diff(beats)) < 1.3 * BEAT_SECONDS[1]:
            pieces[folder].append(Piece(folder, [(x[0].instrument, note_array(x)) for x in parts], beats, downbeats))
    return pieces


def performed(rng: np.random.Generator, piece: Piece) -> Piece:
    """A stretch of the piece from 0 on, in another tempo and key, and with rubato unless a band plays."""
    first = rng.integers(len(piece.beats) - FEWEST_BEATS + 1) * (rng.random() < 0.9)
    period = np.median(np.diff(piece.beats[first : first + FEWEST_BEATS]))
    stretch = np.clip(period * np.exp(rng.normal(0, 0.12)), *BEAT_SECONDS) / period
    written = piece.beats[first] + np.arange(-8, 2 * SECONDS / stretch, 0.5)
    wander = np.convolve(rng.normal(size=len(written) + 3), np.ones(4) / 2, "valid")
    rubato = 0.01 if piece.folder in BANDS else rng.uniform(0.01, RUBATO)
    played = np.cumsum(0.5 * stretch * np.exp(rubato * wander))
    played += rng.uniform(-0.5, 1) - np.interp(piece.beats[first], written, played)

    def timed(times: np.ndarray) -> np.ndarray:
        return np.interp(times, written, played)

    transposition = rng.integers(-3, 4)
    parts = []
    for name, notes in piece.parts:
        onset, offset = timed(notes[:, :2]).T
        pitch = notes[:, 2] + (0 if name == DRUM_KIT else transposition)
        inside = within(np.column_stack([onset, offset.clip(onset + 0.05, onset + 6), pitch]), SECONDS)
        parts += [(name, inside)] * bool(len(inside))
    beats, downbeats = (x[(x > -1) & (x < SECONDS + 1)] for x in (timed(piece.beats), timed(piece.downbeats)))
    return Piece(piece.folder, parts, beats, downbeats)


def plan_piece(rng: np.random.Generator, piece: Piece, mixer: tt.PassageMixer) -> Plan:
    planner = mixer.planner
    if piece.folder not in BANDS:
        return planner.play_chamber(rng, mixer.settings, chamber_sketch(piece.parts))
    style = STYLES[weighted_index(rng, np.array([style.weight for style in STYLES]))]
    sketch = band_sketch(rng, piece.parts, SECONDS)
    if piece.folder == "groove" and len(piece.downbeats) > 1 and rng.random() > DRUMS_ALONE:
        period = np.median(np.diff(piece.beats))
        per_bar = round(np.median(np.diff(piece.downbeats)) / period)
        lead_in = piece.downbeats[0] - period * np.arange(per_bar, 0, -1)
        beats = np.append(lead_in, piece.beats[piece.beats >= piece.downbeats[0]])
        harmony = Harmony.on_beats(rng, SECONDS, beats, per_bar)
        sketch = Sketch(compose_band(harmony, style).lines, strokes=sketch.strokes)
    # Only a drum part that keeps these beats may be played.
    settings = replace(mixer.settings, drums=float(sketch.strokes is not None))
    return planner.play_band(rng, settings, sketch, style._replace(drums=0.85 if sketch.lines else 1))


def targets(piece: Piece, frames: int) -> np.ndarray:
    """`(3, frames)`: how near a beat is, whether that one starts a bar, and whether the frame counts."""
    time = np.arange(frames) * FRAME_SECONDS
    distance = np.abs(time[:, None] - piece.beats).min(1)
    is_downbeat = np.abs(time[:, None] - piece.downbeats).min(1, initial=np.inf) <= distance
    onsets = np.concatenate([notes[:, 0] for _, notes in piece.parts])
    is_played = (time > onsets.min() - 0.2) & (time < min(onsets.max() + 0.5, piece.beats[-1] + 0.1))
    return np.stack([(1.25 - distance / FRAME_SECONDS / 1.2).clip(0, 1), is_downbeat, is_played]).astype(np.float32)


@torch.no_grad()
def render_clips(model: BeatTracker, pieces: dict[str, list[Piece]], mixer: tt.PassageMixer, count: int) -> Tensor:
    """`(clips, features + 3, time)`. Notes are lost and added about as often as the note finder does that."""
    rng = np.random.default_rng(SEED)
    clips = []
    while len(clips) < count:
        of_folder = pieces[list(FOLDERS)[weighted_index(rng, np.array(list(FOLDERS.values())))]]
        piece = performed(rng, of_folder[rng.integers(len(of_folder))])
        if not piece.parts or len(piece.beats) < 8:
            continue
        plan = plan_piece(rng, piece, mixer)
        audio = mixer.render_planned(PlannedBatch([plan], mixer.planner, SECONDS)).audio[0]
        notes = np.column_stack([plan.notes[name] for name in ("onset", "offset", "pitch")])
        features = beat_features(peak_normalize(audio), notes[notes[:, 0] >= 0], model)
        clips.append(torch.cat([features, torch.from_numpy(targets(piece, features.shape[1]))]))
    return torch.stack(clips)


def loss_of(model: BeatTracker, clips: Tensor) -> Tensor:
    features, (beat, downbeat, counts) = clips[:, :-3], clips[:, -3:].unbind(1)
    beat_logits, downbeat_logits = model(features).unbind(1)
    beats = binary_cross_entropy_with_logits(beat_logits, beat, reduction="none")
    bars = binary_cross_entropy_with_logits(downbeat_logits, downbeat, reduction="none")
    return ((beats + beat * bars) * counts).mean()


def varied(clips: Tensor) -> Tensor:
    """In another tempo, and with other drums, players and mistakes: each feature stronger, weaker or noisier."""
    clips = interpolate(clips, scale_factor=float(torch.exp(STRETCH * (2 * torch.rand(()) - 1))), mode="linear")
    features = clips[:, :-3] * torch.exp(0.3 * torch.randn(len(clips), clips.shape[1] - 3, 1))
    features[:, :RISES] += 0.3 * torch.rand(len(clips), 1, 1) * torch.randn_like(features[:, :RISES]).relu()
    features[:, RISES:] *= torch.rand(len(clips), 1, 1) > 0.1
    return torch.cat([features, clips[:, -3:]], 1)


def learn(model: BeatTracker, clips: Tensor, steps: int) -> None:
    held_out, training = clips.tensor_split([len(clips) // 20])
    hidden = [weight for name, weight in model.named_parameters() if weight.ndim > 1 and "head" not in name]
    rest = [weight for name, weight in model.named_parameters() if weight.ndim == 1 or "head" in name]
    groups = [{"params": hidden, "weight_decay": WEIGHT_DECAY, "orthogonal": True}, {"params": rest}]
    optimizer = Muon(groups, LEARNING_RATE, weight_decay=0.0)
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda step: min((step + 1) / 50, 1, 1.5 * (1 - step / steps))
    )
    for step in range(1, steps + 1):
        optimizer.zero_grad()
        loss_of(model.train(), varied(training[torch.randint(len(training), (BATCH,))])).backward()
        optimizer.step()
        schedule.step()
        if step % 500 == 0:
            with torch.no_grad():
                print(f"step {step}: loss {loss_of(model.eval(), held_out):.4f} on other clips", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, required=True, help="the folder that docs/model-card.md describes")
    parser.add_argument("--banks", type=Path, default=Path("banks"))
    parser.add_argument("--clips", type=int, default=CLIPS)
    parser.add_argument("--steps", type=int, default=STEPS)
    parser.add_argument("-o", "--output", type=Path, default=Path("runs/beats.safetensors"))
    args = parser.parse_args()
    torch.manual_seed(SEED)
    bank = tt.NoteBank.merge([tt.load_bank(args.banks / f"{name}.safetensors") for name in ("real", "band", "fluid")])
    files = {"rooms": str(args.banks / "rooms"), "drum_strokes": str(args.banks / "drums")}
    settings = tt.PassageSettings(SECONDS, late_entries=0.1, false_notes=0.12, missing_notes=0.35, drums=0, **files)
    model = BeatTracker()
    clips = render_clips(model, read_pieces(args.data / "scores" / "midi"), tt.PassageMixer(bank, settings), args.clips)
    learn(model, clips, args.steps)
    model.trained_on = tuple(sorted({*bank.collections, *FOLDERS}))
    recipe = {"script": "train/train_beats.py", "clips": args.clips, "steps": args.steps}
    model.provenance = {"recipe": recipe, "seed": SEED, "version": tt.__version__}
    tt.save_model(model, args.output)


if __name__ == "__main__":
    main()
