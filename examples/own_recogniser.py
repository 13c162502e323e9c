"""Train a recogniser of your own on endless passages, save it, load it, and score it beside the bundled one.

It learns from each note twice: in the mixture, and in its own source alone.
"""

import tempfile
from pathlib import Path

import lightning
import torch
from torch import Tensor, nn

import torchtimbre as tt

INSTRUMENTS = ["cello", "clarinet", "flute"]
WINDOW = 1536
HARMONICS = 12
PASSAGES_A_STEP = 3


@tt.models.register
class TinyRecogniser(tt.models.Recogniser):
    """Names a note by the mean of what its frames' harmonic levels say."""

    hop_length = 512

    def __init__(self, classes: list[str], width: int = 64) -> None:
        super().__init__(classes)
        self.config["width"] = width
        self.levels = tt.HarmonicStructure(self.sample_rate, HARMONICS)
        self.encoder = nn.Sequential(nn.Linear(HARMONICS, width), nn.GELU(), nn.Linear(width, width), nn.GELU())
        self.head = nn.Linear(width, len(classes))

    def describe(self, audio: Tensor, f0: Tensor) -> Tensor:
        window = torch.hann_window(WINDOW, device=audio.device)
        magnitude = tt.functional.spectrogram(audio, window, self.hop_length)
        return self.encoder(self.levels(magnitude, f0).mT.clamp_min(-60) / 15 + 2)  # (..., sources, time, width)

    def classify(self, features: Tensor, sounding: Tensor) -> tuple[Tensor, Tensor]:
        timbre = (features * sounding[..., None]).sum(1) / sounding.sum(1, keepdim=True).clamp_min(1)
        return self.head(timbre), timbre


class Training(lightning.LightningModule):
    def __init__(self, model: TinyRecogniser, mixer: tt.PassageMixer) -> None:
        super().__init__()
        self.model = model
        self.mixer = mixer  # Lightning moves it to the device too

    def _loss(self, audio: Tensor, f0: Tensor, label: Tensor) -> Tensor:
        logits = self.model.head(self.model.describe(audio, f0))
        sounding = f0 > 0
        return nn.functional.cross_entropy(logits[sounding], label.expand_as(f0)[sounding])

    def training_step(self, seed: int) -> Tensor:
        batch, sources = self.mixer.with_sources(PASSAGES_A_STEP, seed)
        f0, note = batch.f0_lanes(self.model.hop_length)  # each (batch, lanes, time)
        item = torch.arange(len(note), device=self.device)[:, None, None]
        label = batch.label[item, note]
        parts = torch.arange(sources.shape[1], device=self.device)[:, None, None]
        f0_of_parts = f0[:, None] * (batch.part[item, note][:, None] == parts)  # (batch, parts, lanes, time)
        return self._loss(batch.audio, f0, label) + self._loss(sources, f0_of_parts, label[:, None])

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), 5e-3)


def main() -> float:
    lightning.seed_everything(0)
    bank = tt.load_bank("builtin").select(instruments=INSTRUMENTS)
    mixer = tt.PassageMixer(bank, tt.PassageSettings.plain(seconds=1.5, eq_db=1))
    model = TinyRecogniser(list(mixer.classes))
    trainer = lightning.Trainer(max_epochs=1, devices=1, logger=False, enable_checkpointing=False)
    trainer.fit(Training(model, mixer), range(150))

    with tempfile.TemporaryDirectory() as folder:
        tt.save_model(model, Path(folder, "tiny.safetensors"))
        loaded = tt.load_model(Path(folder, "tiny.safetensors"))
    recording = Path(__file__).with_name("round.flac")
    scores = {}
    for name, recogniser in {"yours": loaded, "bundled": None}.items():
        notes = tt.identify(recording, instruments=INSTRUMENTS, model=recogniser)
        scores[name] = tt.score_notes(recording.with_suffix(".csv"), notes)["instrument_f1"]
        print(f"{name}: F1 {scores[name]:.2f} for notes with their instruments")
    return scores["yours"]


if __name__ == "__main__":
    main()
