"""Find a period in events that have no dates.

A rhythm that keeps time is a line in the spectrum, as narrow as the span allows. Bursts, and oscillations that events
cause themselves, lose their phase, and so make broad humps. A line is therefore judged against its close neighbours.
"""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from memip_torch.estimation.clock import clock_step
from memip_torch.estimation.rivals.cycles.folding import Observed, ticks_per_period
from memip_torch.estimation.rivals.cycles.search import chance_of_rhythm
from memip_torch.events import Events

_FALSE_ALARMS = 1e-4  # over all frequencies and types
_FEWEST_CYCLES = 4  # in the span: fewer look like a drift
_MOST_CELLS = 2**18  # of the span, which bounds the cost of the transform
_MOST_TYPES = 3  # spectra of single types, beside that of all together
_PADDING = 2  # frequencies computed for each that the span can tell apart
_NEIGHBOURS = 24  # on each side of a line: their median is the continuum
_CLOSE_NEIGHBOURS = 4  # on each side: a line is far above these too, and a narrow hump is not
_SHARPNESS = 40.0  # how far above them
_HUMP = 2.5  # times the continuum: close neighbours below this are no sign of a hump
_CANDIDATES = 32  # lines of each spectrum that are judged
_MOST_HARMONIC = 64  # the strongest line may be this multiple of the fundamental
_REFINING_HARMONICS = 8  # the higher ones of a sharp peak fix its period best
_SHIFTS = 801  # of a line that are tried, by up to half a cycle in the span either way
_AS_GOOD = 4.5  # log-likelihood that a round period may lose: three standard errors
_MISFIT = 1e-3  # and this share of the whole, since trends and other lines pull at a strong line
_CALENDAR_PERIODS = (24, 168, 1440, 10080, 3600, 86400, 604800, 3.6e6, 8.64e7, 6.048e8, 365.25, 1 / 24)


@torch.no_grad()
def find_period(events: Events) -> float | None:
    """The period of a clear rhythm, or None."""
    if (observed := Observed.of(events)) is None:
        return None
    residuals, width = _residuals(events, observed)
    if (size := residuals.shape[1]) < 4 * _NEIGHBOURS // 3:
        return None
    length = _PADDING * 2 ** math.ceil(math.log2(size))
    spectrum = torch.fft.rfft(residuals, length)
    power = spectrum.real.square() + spectrum.imag.square()  # [groups, frequencies]
    spacing = length / size  # frequencies from one whole number of cycles to the next

    lines = _candidates(power, spacing)
    surprise, sharp = _judge(power, lines, spacing)
    # Each factor in frequency gets the same share of the false alarms.
    trials = (lines / spacing).clamp_min(1) * _PADDING * math.log(size) * len(power)
    found = sharp & (lines >= _FEWEST_CYCLES * spacing - 1) & (surprise > (trials / _FALSE_ALARMS).log())
    if not found.any():
        return None
    group, index = divmod(int((power.gather(1, lines) * found).argmax()), lines.shape[1])
    line = float(lines[group, index])
    while (divisor := _divisor(power, line, spacing)) > 1:
        line /= divisor
    best, low, high = (length * width / x for x in _refine(residuals[group], power[group], line, spacing))
    rounded = (float(f"{best:.{digits}g}") for digits in range(1, 17))
    period = next((float(x) for x in (*_CALENDAR_PERIODS, *rounded) if low <= x <= high), best)
    cells = min(ticks_per_period(observed.times, period) or _MOST_CELLS, _MOST_CELLS)
    if chance_of_rhythm(observed, period, cells) >= _FALSE_ALARMS:
        return None
    # A few weeks are too few to make a line of their own, so look for them once the day is known.
    return 7 * period if chance_of_rhythm(observed, 7 * period, 7 * cells, 7) < 10 * _FALSE_ALARMS else period


def _residuals(events: Events, observed: Observed) -> tuple[Tensor, float]:
    """Counts less their mean, `[groups, cells]`, and the width of a cell: whole ticks, or the clock would be a line."""
    low, high = observed.span
    width = (high - low) / min(2 ** math.ceil(math.log2(2 * len(observed.times))), _MOST_CELLS)
    pooled = events.times if events.num_sequences == 1 else events.times.sort().values
    if tick := clock_step(replace(events, times=pooled, sequences=torch.zeros_like(events.sequences))):
        first = float(observed.times.min())
        width = tick * math.ceil(width / tick)
        low = first - (math.ceil((first - low) / tick) + 0.5) * tick
    size = math.ceil((high - low) / width - 1e-6)
    cells = ((observed.times - low) / width).long().clamp(0, size - 1)
    counts = observed.counts(cells, size)[: 1 + _MOST_TYPES]
    edges = torch.linspace(0, 1, size + 1, dtype=torch.float64, device=events.device)
    exposure = observed.shifted(-low).exposure(size * width, edges, edges[:1])
    return (counts - exposure * (counts.sum(1, keepdim=True) / exposure.sum().clamp_min(1e-300))).float(), width


def _candidates(power: Tensor, spacing: float) -> Tensor:
    """`[groups, k]`: the peaks that stand highest above a rough continuum, and the highest at low frequencies."""
    block = min(int(2 * _NEIGHBOURS * spacing), power.shape[1])
    blocks = power[:, : power.shape[1] // block * block].unflatten(1, (-1, block))
    highest, places = blocks.max(2)
    best = (highest / blocks.mean(2).clamp_min(1e-30)).topk(min(_CANDIDATES, blocks.shape[1])).indices
    # In the first block the continuum is steep, so every peak there is a candidate.
    first = blocks[:, 0]
    peaks = (first * ((first >= first.roll(1, 1)) & (first >= first.roll(-1, 1)))).topk(min(_CANDIDATES, block // 3))
    return torch.cat([best * block + places.gather(1, best), peaks.indices], 1)


def _neighbours(power: Tensor, lines: Tensor, spacing: float, reach: int) -> Tensor:
    """`[groups, k, 2 reach]`: the power at whole cycles from each line, NaN where one side passes frequency 0."""
    away = torch.arange(1, reach + 1, dtype=torch.float64, device=power.device) * spacing
    away = torch.cat([-away, away])
    places = (lines[..., None] + away).round().long().abs()
    last = power.shape[1] - 1
    values = power.gather(1, (last - (last - places).abs()).clamp_min(0).flatten(1)).view_as(places)
    return values.masked_fill(away.abs() > (lines[..., None] - spacing / 2).clamp_min(spacing), torch.nan)


def _judge(power: Tensor, lines: Tensor, spacing: float) -> tuple[Tensor, Tensor]:
    """For lines `[groups, k]`: -log of the chance that noise stands so far above its neighbours, and if it is sharp."""
    height = power.gather(1, lines.round().long().clamp_max(power.shape[1] - 1))
    around, close = (_neighbours(power, lines, spacing, reach) for reach in (_NEIGHBOURS, _CLOSE_NEIGHBOURS))
    continuum = around.nanmedian(2).values.clamp_min(1e-12)
    shoulders = close.nanmedian(2).values
    ratio = (height / continuum).double()
    # Powers of noise are exponential, so the ratio to the median of n others has this exact tail.
    count = around.isfinite().sum(2).double()
    surprise = (
        (count + ratio + 1).lgamma()
        - (count / 2 + ratio + 1).lgamma()
        - (count + 1).lgamma()
        + (count / 2 + 1).lgamma()
    )
    return surprise, (height > _SHARPNESS * shoulders) | (shoulders < _HUMP * continuum)


def _divisor(power: Tensor, line: float, spacing: float) -> int:
    """Which harmonic `line` is: the j with a line at 1 / j of it, or for small j at (j + 1) / j. 1 if there is none."""
    fractions = [(1, j) for j in range(2, _MOST_HARMONIC + 1)] + [(j + 1, j) for j in (2, 3, 4)]
    fractions = [
        (m, j) for m, j in fractions if line / j >= (_FEWEST_CYCLES - 0.5) * spacing and line * m / j < power.shape[1]
    ]
    if not fractions:
        return 1
    lines = torch.tensor([line * m / j for m, j in fractions], dtype=torch.float64, device=power.device)
    surprise = _judge(power, lines.expand(len(power), -1), spacing)[0].amax(0)
    surprise = surprise - lines.new_tensor([math.log(j * len(power)) for _, j in fractions])
    return fractions[int(surprise.argmax())][1] if surprise.max() > -math.log(10 * _FALSE_ALARMS) else 1


def _refine(residuals: Tensor, power: Tensor, line: float, spacing: float) -> tuple[float, float, float]:
    """The frequency near `line` that best fits its first harmonics, and the highest and lowest that fit as well."""
    size = len(residuals)
    places = torch.arange(size, dtype=torch.float64, device=residuals.device)
    orders = places[1 : max(min(_REFINING_HARMONICS, int(len(power) / line)), 1) + 1]
    noise = _neighbours(power[None], orders[None] * line, spacing, _NEIGHBOURS)[0].nanmedian(1).values / math.log(2)
    # Once a harmonic's own turning is taken out, what is left turns slowly, and can be summed in a few blocks.
    blocks = min(size, 64)
    block = (places * blocks / size).long()
    angles = orders[:, None] * places * (2 * math.pi * line / (spacing * size))
    parts = (
        places.new_zeros(len(orders), blocks).index_add_(1, block, residuals * x) for x in (angles.cos(), -angles.sin())
    )
    slow = torch.complex(*parts)
    shifts = torch.linspace(-0.5, 0.5, _SHIFTS, dtype=torch.float64, device=residuals.device)
    turns = orders[:, None, None] * shifts[:, None] * places[:blocks] / blocks
    fit = (
        ((-2j * math.pi * turns).exp() @ slow[..., None])[..., 0].abs().square() / noise[:, None].clamp_min(1e-12)
    ).sum(0)
    good = shifts[fit >= (1 - _MISFIT) * fit.max() - _AS_GOOD]
    half = float(shifts[1] - shifts[0]) / 2
    best, high, low = (
        line + spacing * x for x in (float(shifts[fit.argmax()]), float(good.max()) + half, float(good.min()) - half)
    )
    return best, high, low
