"""Fit a synthesiser's F0 and spectral slope to one source of a mixture, by gradient through the layers."""

import math

import torch

import torchtimbre as tt

RATE, N_FFT = 16_000, 2048
NUMBER = torch.arange(1.0, 11)[:, None]


def spectrum(f0: torch.Tensor | float, slope: torch.Tensor | float) -> torch.Tensor:
    """One frame of a tone whose harmonic h has the amplitude h ** -slope."""
    tone = (NUMBER**-slope * torch.sin(2 * math.pi * f0 * NUMBER * torch.arange(N_FFT) / RATE)).sum(0)
    return tt.functional.spectrogram(tone, torch.hann_window(N_FFT), N_FFT // 2)[:, 1:2]


def main() -> float:
    mixture = spectrum(223.0, 1.5) + spectrum(529.0, 1.0) * 0.3
    refine, mudc = tt.RefineF0(RATE), tt.MUDC(RATE, 10, harmonics=6)
    target = mudc(mixture, refine(mixture, torch.tensor([[220.0]])))
    pitch, slope = torch.tensor(55.0, requires_grad=True), torch.tensor(0.5, requires_grad=True)
    optimizer = torch.optim.Adam([pitch, slope], 0.1)
    for _ in range(300):
        f0 = tt.functional.midi_to_hz(pitch)
        loss = (mudc(spectrum(f0.detach(), slope), f0.view(1, 1)) - target).square().mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    print(f"F0 {f0.item():.1f} Hz (played: 223), slope {slope.item():.2f} (played: 1.5)")
    return max(abs(f0.item() - 223), 10 * abs(slope.item() - 1.5))


if __name__ == "__main__":
    main()
