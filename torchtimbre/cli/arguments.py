"""The command's arguments. Nothing here may import PyTorch."""

import argparse
from pathlib import Path
from typing import Any

from torchtimbre import __version__

FEATURE_KINDS = ("mudc", "udc", "rdc", "dc", "hs")
RAW_FORMATS = ("s16le", "s24le", "s32le", "f32le")
_NOTE_SOURCES = "an index CSV, a folder of samples, an SFZ file, a SoundFont or a saved bank"


def names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def integers(text: str) -> list[int]:
    return [int(name) for name in text.split(",")]


def renamings(text: str) -> list[tuple[str, str]]:
    pairs = [pair.partition("=") for pair in names(text)]
    if not pairs or not all(old.strip() and new.strip() for old, _, new in pairs):
        raise argparse.ArgumentTypeError(f"expected OLD=NEW, such as viola=violin, got {text!r}")
    return [(old.strip(), new.strip()) for old, _, new in pairs]


def _add_note_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--columns", metavar="A,B", help="what a note table holds, such as onset:ms,hz,duration:ms")
    parser.add_argument("--pitch-model", type=Path, metavar="FILE", help="a note finder of your own")


def _add_recordings(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("audio", nargs="+", type=Path, metavar="AUDIO", help="recordings, folders, patterns, or -")
    parser.add_argument("--notes", type=Path, metavar="FILE", help="the notes, if known: table, labels, F0s or MIDI")
    parser.add_argument(
        "--score", type=Path, metavar="FILE", help="a MIDI or MusicXML score, to align and take notes from"
    )
    parser.add_argument("--skip-existing", action="store_true", help="pass over recordings whose outputs exist")
    parser.add_argument("--audio-track", type=int, metavar="N", help="counted from 1 (default: the file's own)")
    _add_note_options(parser)


def _add_naming(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--instruments", type=names, metavar="A,B", help="the instruments that play, if known")
    parser.add_argument("--model", type=Path, metavar="FILE", help="a recogniser of your own")
    parser.add_argument("--no-context", dest="context", action="store_false", help="judge each note on its own")
    parser.add_argument(
        "-o",
        "--output",
        action="append",
        default=[],
        metavar="OUT",
        help="write .csv, .json, .mid, .html (to listen and correct), .musicxml, .jams or .txt; may be repeated",
    )
    parser.add_argument("--tempo", type=float, metavar="BPM", help="for a score and MIDI (default: estimated)")
    parser.add_argument("--metre", metavar="3/4", help="the time signature of a score and MIDI (default: estimated)")
    parser.add_argument(
        "--key", metavar="Bb", help="the key of a score and MIDI, such as G or F#m (default: estimated)"
    )
    parser.add_argument("--bends", action="store_true", help="write each note's pitch curve to MIDI")


def _add_listen(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("pipe", nargs="?", type=Path, metavar="PIPE", help="- or a named pipe (default: a microphone)")
    parser.add_argument("--list-inputs", action="store_true", help="list the microphones and other inputs")
    parser.add_argument("--input", metavar="NAME", help="an input's number, or a part of its name")
    parser.add_argument("--raw", choices=RAW_FORMATS, help="the pipe has such bare samples, and no WAV header")
    parser.add_argument("--rate", type=int, metavar="HZ", help="of bare samples, or to record at")
    parser.add_argument("--channels", type=int, metavar="N", help="of bare samples (default: 1), or to record")
    parser.add_argument("--json", action="store_true", help="print a line of JSON for each note, once it has ended")
    _add_naming(parser)
    parser.add_argument("--pitch-model", type=Path, metavar="FILE", help="a note finder of your own")
    parser.epilog = "Ctrl-C ends it, and the outputs are written then."


def _add_identify(parser: argparse.ArgumentParser) -> None:
    _add_recordings(parser)
    _add_naming(parser)
    parser.add_argument(
        "--examples", type=Path, metavar="FILE", help="a few notes with instruments, to name the rest by"
    )
    parser.add_argument(
        "--corrections", type=Path, metavar="FILE", help="notes with their right instruments; those like them follow"
    )
    lists: dict[str, Any] = {"action": "extend", "default": []}
    parser.add_argument("--exclude", type=names, metavar="A,B", help="instruments that do not play", **lists)
    parser.add_argument("--rename", type=renamings, metavar="OLD=NEW", help="such as viola=violin", **lists)
    parser.add_argument("--catalogue", type=Path, metavar="OUT.csv", help="write one row for each recording")
    parser.add_argument("--plot", metavar="OUT.png", help="draw the notes over the spectrogram")
    parser.add_argument("--stems", type=Path, metavar="DIR", help="write each instrument's share of the audio")
    parser.add_argument("--rest", action="store_true", help="add a stem for all else, so that they add up")
    parser.add_argument(
        "--without",
        type=names,
        metavar="A,B",
        help="write the recording with these taken out: to -o OUT.flac, among the stems, or as {name}-without-A.flac",
        **lists,
    )
    parser.epilog = "With several recordings, {name} in the name of an output or a note file stands for each one's."


def _add_features(parser: argparse.ArgumentParser) -> None:
    _add_recordings(parser)
    parser.add_argument("-o", "--output", default="{name}.npz", metavar="OUT.npz", help="default: {name}.npz")
    parser.add_argument(
        "--kinds", type=names, default=["mudc"], metavar="A,B", help=f"of {', '.join(FEATURE_KINDS)} (default: mudc)"
    )
    parser.add_argument("--order", type=int, default=20, help="coefficients a frame (default: 20)")


def _add_train(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("recipe", nargs="?", type=Path, metavar="RECIPE.yaml", help="the options below override it")
    parser.add_argument(
        "--notes",
        action="append",
        metavar="SOURCE",
        help=f"{_NOTE_SOURCES}; may be repeated (default: built-in synthetic instruments)",
    )
    parser.add_argument(
        "--recordings",
        action="append",
        metavar="DIR",
        help="mixes with note files, a folder of solo playing for each instrument, or multitracks; may be repeated",
    )
    parser.add_argument("--extend", metavar="MODEL", help="teach this recogniser, or 'bundled', the material")
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path("model.safetensors"),
        metavar="FILE",
        help="default: model.safetensors",
    )
    parser.add_argument(
        "--task",
        help="note-transformer (the default), note-finder, strokes, mask, gmm or gmm-gradient; see docs/training.md",
    )
    parser.add_argument("--instruments", type=names, metavar="A,B", help="train on these classes only")
    parser.add_argument("--hold-out", type=names, metavar="A,B", help="collections to validate on, never trained on")
    parser.add_argument("--init", metavar="FILE", help="start from this model, or from 'bundled'")
    for option in ("--epochs", "--steps-per-epoch", "--batch-size", "--seed"):
        parser.add_argument(option, type=int, metavar="N")
    parser.add_argument("--devices", type=int, metavar="N", help="GPUs or processes on each node")
    parser.add_argument("--nodes", type=int, metavar="N")
    parser.add_argument("--precision", help="Lightning's, such as bf16-mixed")
    parser.add_argument("--resume", action="store_true", help="go on from the checkpoint beside the output")


def _add_evaluate(parser: argparse.ArgumentParser) -> None:
    source = parser.add_mutually_exclusive_group()
    source.add_argument(
        "--recordings",
        nargs="+",
        type=Path,
        metavar="DIR_OR_INDEX",
        help="score annotated recordings, in place of chords mixed from --notes",
    )
    parser.add_argument(
        "--predictions", type=Path, metavar="DIR", help="score another system's note files, in place of a model"
    )
    parser.add_argument("--named", action="store_true", help="tell the model each recording's true line-up")
    parser.add_argument("--no-context", dest="context", action="store_false", help="judge each note on its own")
    parser.add_argument("--no-stems", dest="stems", action="store_false", help="do not separate and score stems")
    parser.add_argument("--onset-tolerance", type=float, default=0.05, metavar="SECONDS", help="default: 0.05")
    _add_note_options(parser)
    source.add_argument(
        "--notes",
        default="builtin",
        metavar="SOURCE",
        help=f"{_NOTE_SOURCES} (default: built-in synthetic instruments)",
    )
    parser.add_argument("--model", type=Path, metavar="FILE", help="default: the bundled recogniser")
    parser.add_argument(
        "--collections", type=names, metavar="A,B", help="default: those that the model never trained on"
    )
    parser.add_argument("--instruments", type=names, metavar="A,B", help="the classes to choose among")
    parser.add_argument("--polyphony", type=integers, default=[1, 2, 3, 4, 5, 6], metavar="N,M", help="default: 1 to 6")
    parser.add_argument("--chords", type=int, default=500, metavar="N", help="at each polyphony (default: 500)")
    parser.add_argument("--batch-size", type=int, default=32, metavar="N", help="chords at once (default: 32)")
    parser.add_argument("--seed", type=int, default=0, metavar="N")
    parser.add_argument("-o", "--output", type=Path, metavar="OUT.json", help="also write the counts")


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("torchtimbre", description="Which instrument plays each note of a recording?")
    parser.add_argument("--version", action="version", version=f"torchtimbre {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, purpose, add in (
        ("identify", "find the notes and say who plays them", _add_identify),
        ("listen", "say who plays what, live from a microphone or a pipe", _add_listen),
        ("features", "write each source's timbre features", _add_features),
        ("train", "train a model on rendered music or chords", _add_train),
        ("evaluate", "measure a model on recordings or chords", _add_evaluate),
    ):
        command = commands.add_parser(name, help=purpose, description=f"{purpose.capitalize()}.", allow_abbrev=False)
        add(command)
        command.add_argument("--device", help="cpu, cuda, cuda:1, ... (default: CUDA where there is one)")
    return parser
