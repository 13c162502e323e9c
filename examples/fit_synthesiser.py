"""Fit an additive synthesiser to the flute of a duet, by the timbre loss. It plays another note, and alone."""

from pathlib import Path

import soundfile
import torch

import torchtimbre as tt

HOP, HARMONICS, SECONDS, HZ = 512, 12, 0.8, 659.3


def main(steps: int = 40) -> float:
    """Returns the share of the loss that is left."""
    folder = Path(__file__).parent
    samples, rate = soundfile.read(folder / "round.flac", dtype="float32", always_2d=True)
    notes = tt.read_notes(folder / "round.csv")
    start = min(note.onset for note in notes if note.instrument == "clarinet")
    duet = torch.from_numpy(samples.mean(1))[int(start * rate) :][: 2 * rate]
    first, frames = round(start * rate / HOP), len(duet) // HOP + 1
    # The flute is source 0. The clarinet's notes tell the loss which harmonics are spoiled.
    parts = ([note for note in notes if note.instrument == name] for name in ("flute", "clarinet"))
    lanes = [tt.notes_to_f0(part, first + frames, sample_rate=rate, hop_length=HOP)[0].amax(0) for part in parts]
    target_f0 = torch.stack(lanes)[:, first:]

    time, number = torch.arange(int(SECONDS * rate)) / rate, torch.arange(1, HARMONICS + 1)[:, None]
    waves, breath = torch.sin(2 * torch.pi * HZ * number * time), torch.randn(len(time))
    f0 = torch.tensor([[HZ], [0]]).expand(-1, len(time) // HOP + 1)
    levels, noise, attack = (
        torch.nn.Parameter(x) for x in (torch.zeros(HARMONICS), torch.tensor(-4.0), torch.tensor(-4.0))
    )
    loss_of, optimizer, losses = tt.TimbreLoss(rate, HOP), torch.optim.Adam([levels, noise, attack], 0.15), []
    for _ in range(steps):
        audio = (levels.exp() @ waves + noise.exp() * breath) * (time / attack.exp()).tanh()
        optimizer.zero_grad()
        (loss := loss_of(audio, duet, f0, target_f0)).backward()
        optimizer.step()
        losses.append(loss.item())
    print(
        f"loss {losses[0]:.2f} -> {losses[-1]:.2f}; harmonics in dB:", (8.686 * (levels - levels[0])).round().tolist()
    )
    return losses[-1] / losses[0]


if __name__ == "__main__":
    main()
