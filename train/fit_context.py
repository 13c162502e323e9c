"""Fit a recogniser's temperature and the strengths in `torchtimbre/notes/context.py`, by likelihood.

python train/fit_context.py --model runs/held-out.safetensors
"""

import argparse
from dataclasses import astuple, fields
from pathlib import Path

import numpy as np
from scenes import scenes, unheard
from scipy.optimize import minimize, minimize_scalar
from scipy.special import log_softmax

import torchtimbre as tt
from torchtimbre.mixing.pieces import true_instruments
from torchtimbre.notes.context import Strengths, in_context
from torchtimbre.recognition.scoring import score_notes


def loss_of(logits: np.ndarray, labels: np.ndarray) -> float:
    return float(-log_softmax(logits, -1)[labels >= 0, labels[labels >= 0]].mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--model", type=Path, required=True, help="a model that left collections of --notes out")
    parser.add_argument("--notes", type=Path, default=Path("banks/notes.safetensors"))
    args = parser.parse_args()
    model, heard = tt.load_model(args.model), []
    classes = np.array(model.classes)
    for number, scene in enumerate(scenes(unheard(tt.load_bank(args.notes), model), rounds=30, seed=0)):
        # Only a few of the kinds that always have the same instruments, which would else dominate.
        if scene.kind.split()[0] in model.classes and number % 7:
            continue
        notes = tt.find_notes(scene.audio, sample_rate=model.sample_rate) if number % 3 == 0 else scene.notes
        logits, timbres = score_notes(scene.audio, notes, model)
        labels = np.array([model.classes.index(name) if name else -1 for name in true_instruments(notes, scene.notes)])
        judged = np.array([name is not None for name in true_instruments(notes, scene.judged)])
        if judged.any():
            heard.append((notes, tt.link_voices(notes, timbres), logits, timbres, labels, judged))
    scale = minimize_scalar(lambda t: np.mean([loss_of(x[2] / t, x[4]) for x in heard]), bounds=(0.2, 5)).x
    print(f"temperature: {scale * model.config['temperature']:.2f}")

    def loss(logs: np.ndarray) -> float:
        losses = []
        for notes, voices, logits, timbres, labels, judged in heard:
            for named, chosen in ((False, np.arange(len(classes))), (True, np.unique(labels[labels >= 0]))):
                if len(chosen) > 1:
                    own = logits[:, chosen] / scale
                    result = in_context(notes, voices, own, timbres, classes[chosen], named, Strengths(*np.exp(logs)))
                    own = np.where(labels >= 0, np.searchsorted(chosen, labels), -1)
                    losses.append(loss_of(result, own) + loss_of(result[judged], own[judged]))
        return float(np.mean(losses)) + 0.001 * np.square(logs).sum()

    best = minimize(loss, np.log(astuple(Strengths())), method="L-BFGS-B", options={"eps": 0.02, "maxfun": 80})
    print(*(f"{field.name}: {value:.2f}" for field, value in zip(fields(Strengths), np.exp(best.x))), sep="\n")


if __name__ == "__main__":
    main()
