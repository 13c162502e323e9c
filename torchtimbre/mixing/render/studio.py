"""Effects on batches of sound. Each takes a row of settings for each signal, and none waits for the device."""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, interpolate, pad

_AMPLIFIER_BIAS = 0.2  # gives even harmonics
_AMPLIFIER_LOW_CUT = 0.75  # of the sample before, taken away: lows are thinned before they can muddy the clipping
_BRIGHT_SHARE = 0.6
_DETECTOR_BLOCK = 128  # samples
_DETECTOR_BLOCKS = 9
_COMPRESSOR_THRESHOLD = 0.2  # of the RMS
_CODEC_FRAME = 512
_CODEC_BAND = 8  # bins


def rms(audio: Tensor) -> Tensor:
    """Over the last axis, which is kept."""
    return (torch.linalg.vector_norm(audio, dim=-1, keepdim=True) / math.sqrt(audio.shape[-1])).clamp_min(1e-6)


def overdriven(channels: Tensor, drive: Tensor) -> Tensor:
    """`(buses, 2, samples)` through a clipping amplifier, at the same level. `drive` is `(buses, 1)`."""
    audio = channels.sum(1)
    tight = audio - _AMPLIFIER_LOW_CUT * pad(audio, (1, -1))
    tight = tight * (drive / rms(tight))
    # Clipped between the samples too, which halves the aliasing.
    between = (tight + pad(tight, (1, -1))) / 2
    clipped = torch.tanh(tight + _AMPLIFIER_BIAS) + torch.tanh(between + _AMPLIFIER_BIAS)
    clipped = clipped - 2 * math.tanh(_AMPLIFIER_BIAS)
    clipped = clipped * (rms(audio) / rms(clipped))
    return torch.stack([_BRIGHT_SHARE * clipped, (1 - _BRIGHT_SHARE) * clipped], 1)


def compressed(channels: Tensor, amount: Tensor) -> Tensor:
    """`(buses, 2, samples)` with the share `amount`, `(buses, 1)`, of its level's changes taken out."""
    audio = channels.sum(1, keepdim=True)
    power = avg_pool1d(audio.square(), _DETECTOR_BLOCK, ceil_mode=True)
    level = avg_pool1d(power, _DETECTOR_BLOCKS, 1, _DETECTOR_BLOCKS // 2).sqrt()
    gain = (level / rms(audio)).clamp_min(_COMPRESSOR_THRESHOLD) ** -amount[..., None]
    return channels * interpolate(gain, audio.shape[-1], mode="linear")


def delayed(channels: Tensor, delays: Tensor, rate: int) -> Tensor:
    """`(buses, 2, samples)` with a copy for a chorus or an echo. `delays` has the fields of `Delay` as columns."""
    time, depth, hz, gain = delays[:, None].split(1, -1)
    index = torch.arange(channels.shape[-1], device=channels.device)
    lag = rate * (time + depth * torch.sin((2 * math.pi / rate) * hz * index))  # (buses, 1, samples)
    whole = lag.floor()
    source = (index - whole.long() + 1).clamp(1, channels.shape[-1]).expand_as(channels)
    padded = pad(channels, (1, 0))
    copy = padded.gather(-1, source).lerp_(padded.gather(-1, source - 1), lag - whole)
    copy *= index > lag
    return (channels + gain * copy) * (1 + gain**2).rsqrt()


def limited(audio: Tensor, drive: Tensor) -> Tensor:
    """`(batch, samples)` at unit RMS with its peaks rounded off. A `drive` of 0 leaves it as it is."""
    drive = drive.clamp_min(1e-3)
    return torch.tanh(audio * drive) / drive


def limiter_gain(audio: Tensor, drive: Tensor) -> Tensor:
    """What `limited` multiplies each sample by."""
    size = audio.abs().clamp_min(1e-6)
    return limited(size, drive) / size


def lossy(audio: Tensor, floor: Tensor, noise: Tensor) -> Tensor:
    """What a transform codec does to `(batch, samples)`: `noise` under each band's level, and holes under `floor`."""
    hop = _CODEC_FRAME // 2
    length = audio.shape[-1]
    window = torch.hann_window(_CODEC_FRAME, device=audio.device).sqrt()
    frames = pad(audio, (hop, hop + -length % hop)).unfold(-1, _CODEC_FRAME, hop)
    spectrum = torch.fft.rfft(frames * window)
    bands = torch.view_as_real(spectrum)[:, :, 1:].unflatten(2, (-1, _CODEC_BAND))  # (batch, time, bands, bins, 2)
    level = bands.square().mean((3, 4), keepdim=True).sqrt()
    loudest = level.amax(2, keepdim=True)
    step = level * noise.view(-1, 1, 1, 1, 1) * math.sqrt(3) + loudest * floor.view(-1, 1, 1, 1, 1) + 1e-9
    bands.copy_((bands / step).round() * step)
    # Overlapped by hand, since torch.istft waits for the device to check its window.
    frames = torch.fft.irfft(spectrum) * window
    return (frames[:, :-1, hop:] + frames[:, 1:, :hop]).flatten(1)[:, :length]
