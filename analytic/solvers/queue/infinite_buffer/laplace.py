"""The time until the next good packet is delivered (see `next_delivery`), by its Laplace transform.

This serves where the other packets have several kinds of service, too many to count. The time is all the work that
rises in the fluid before and with the good packet, plus the server's idle time. So the fluid is discounted at rate s
while it rises or rests at zero, and the good packet leads to a falling phase that is never left.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy.linalg import schur
from scipy.special import erfc

from analytic.arrays import Floats
from analytic.distributions.exact import CDF, PDF, SF, ExactDistribution
from analytic.errors import AccuracyWarning, NoExactSolution
from analytic.solvers.queue.infinite_buffer.workload import Stream, Workload, first_returns, fluid_blocks

# A smooth distribution of which only the Laplace transform F is known.
#
# Moments are Cauchy's integral on a circle about zero. Curves are Bromwich's integral on a vertical line, by the
# trapezoid rule; one line serves an octave of x. Both subtract, so each estimates its error and says when it is large.
# Near zero, a cdf or density is good to about 1e-12 absolutely; tails keep their relative accuracy.

_ALIASING = 1e-12
_PERIOD = 4  # of the trapezoid rule's images, in units of the octave's upper end
_FADE = 15  # nodes over which the terms fade out, which keeps the corner at x = 0 from ringing
_FIRST_NODES, _MAX_NODES = 210, 1700
_CIRCLE_NODES = 48


class Inverted(ExactDistribution):
    """The distribution has no atom.

    Args:
        transform: F at a vector of complex s with real parts above −decay.
        decay: The exponential rate of the tail.
        fastest: The fastest rate in the distribution.
    """

    def __init__(self, transform: Callable[[Floats], Floats], decay: float, fastest: float) -> None:
        self._transform, self._decay = transform, decay
        self._least = 1e-7 / fastest
        self._rounding = 1e-16 * fastest / decay
        self._lines: dict[int, tuple[Floats, Floats]] = {}

    def moment_ratios(self, order: int) -> list[float]:
        if order > _CIRCLE_NODES // 4:
            raise NoExactSolution(f"this distribution has exact moments up to order {_CIRCLE_NODES // 4}")
        first, second = (ratios[:order] for ratios in self._ratios_on_two_circles)
        _judge(np.abs(second / first - 1).max(initial=0), 1e-10, "moments")
        return first.tolist()

    def exponential_moment(self, rate: float) -> float:
        return float(self._transform(np.array([-rate + 0j])).real[0]) if rate < self._decay else math.inf

    @cached_property
    def _ratios_on_two_circles(self) -> list[Floats]:
        radius = self._decay / 2
        while self._transform(np.array([-radius + 0j])).real[0] > 20:  # a narrow distribution needs a small circle
            radius /= 2
        turns = np.exp(-1j * np.pi * np.arange(_CIRCLE_NODES // 2 + 1) / (_CIRCLE_NODES // 2))
        orders, results = np.arange(1, _CIRCLE_NODES // 4 + 1), []
        for r in (radius, 0.83 * radius):
            series = np.fft.irfft(self._transform(-r * turns))[: len(orders) + 1]
            results.append(orders * series[1:] / series[:-1] / r)
        return results

    def curves(self, x: Floats) -> Floats:
        points = np.maximum(x, self._least)
        result = np.zeros((3, len(x)))
        result[CDF] = 1
        alive = self._log_bound(points)[0] > -700
        octaves = np.ceil(np.log2(points))
        for octave in np.unique(octaves[alive]):
            chosen = alive & (octaves == octave)
            result[:, chosen] = self._in_octave(int(octave), points[chosen])
        if (tiny := x < self._least).any():  # there the cdf is a whole power of x
            cdf, _, density = result[:, tiny.argmax()]
            power = max(round(self._least * density / cdf), 1) if cdf > 0 else 1
            result[CDF, tiny] *= (x[tiny] / self._least) ** power
            result[PDF, tiny] *= (x[tiny] / self._least) ** (power - 1)
            result[SF, tiny] = 1 - result[CDF, tiny]
        return result

    def _in_octave(self, octave: int, x: Floats) -> Floats:
        nodes = len(self._lines[octave][0]) if octave in self._lines else _FIRST_NODES
        while True:
            s, F = self._line(octave, nodes)
            waves = np.exp(np.outer(s, x)) * (s[0].imag * 2 / np.pi)
            transforms = np.array([F / s, (1 - F) / s, F])
            curves, coarser = (
                ((transforms * erfc((np.arange(nodes) - nodes + gap) / _FADE) / 2) @ waves).real
                for gap in (6 * _FADE, 8 * _FADE)
            )
            tails = np.maximum(curves[SF], 1e-300)
            cut_off = (np.abs(coarser[SF] - curves[SF]) / tails).max()
            rounding = self._rounding * (np.abs(F / s) @ np.abs(waves) / tails).max()
            if cut_off < max(1e-10, rounding) or 2 * nodes > _MAX_NODES:
                break
            nodes *= 2
        _judge(max(cut_off, rounding / 10), 1e-8, "tail")
        if s[0].real * _PERIOD * 2.0**octave < -math.log(_ALIASING) - 3:  # the cdf's own images are not negligible
            curves[CDF] = 1 - curves[SF]
        return curves

    def _line(self, octave: int, nodes: int) -> tuple[Floats, Floats]:
        if octave not in self._lines or len(self._lines[octave][0]) != nodes:
            top = 2.0**octave
            period = _PERIOD * top
            (here, _, image), tilts = self._log_bound(np.array([top / 2, top, top / 2 + period]))
            # As far left as the tail's own decay, but so far right that the tail a period later does not show.
            real = max(-tilts[1], (image - here - math.log(_ALIASING)) / period)
            s = real + 2j * np.pi * (np.arange(nodes) + 0.5) / period
            self._lines[octave] = s, self._transform(s)
        return self._lines[octave]

    def _log_bound(self, x: Floats) -> tuple[Floats, Floats]:
        """Chernoff's bound on the tail, as a logarithm, and the tilt that gives it."""
        tilts, logs = self._tilted
        bounds = logs - np.outer(x, tilts)
        return bounds.min(axis=1), tilts[bounds.argmin(axis=1)]

    @cached_property
    def _tilted(self) -> tuple[Floats, Floats]:
        tilts = self._decay * (1 - 2.0 ** -np.arange(0, 12, 0.5))
        with np.errstate(all="ignore"):
            logs = np.log(self._transform(-tilts + 0j).real)
        return tilts[np.isfinite(logs)], logs[np.isfinite(logs)]


def _judge(error: float, promised: float, what: str) -> None:
    if not error < 1e-3:
        raise NoExactSolution(f"this queue is too stiff for the {what} to be computed; simulate the queue")
    if error > promised:
        message = f"this queue is so stiff that the {what} may be off by 1e{math.ceil(math.log10(error))} of the value"
        warnings.warn(message, AccuracyWarning, stacklevel=5)


MAX_PHASES = 80


def by_transform(hidden: Floats, good: Stream, others: Sequence[Stream], work: Workload) -> Inverted:
    # Two further falling phases: the good packet has come, and the discount has struck.
    done = np.eye(1, len(hidden) + 2, len(hidden))
    streams = [Stream(good.fire.sum(axis=1, keepdims=True), done, good.service)]
    streams += [stream._replace(resume=np.pad(stream.resume, ((0, 0), (0, 2)))) for stream in others]
    streams = [stream._replace(fire=np.pad(stream.fire, ((0, 2), (0, 0)))) for stream in streams]
    rising, to_falling, to_rising = fluid_blocks(streams)
    rates = np.block([[rising, to_falling], [to_rising, np.pad(hidden, (0, 2))]])
    if len(rates) > MAX_PHASES:
        raise NoExactSolution(
            f"with several kinds of service, the unlimited queue has {len(rates):,} phases, past the limit of "
            f"{MAX_PHASES}; lower the phase-type orders, or simulate the queue"
        )
    up, phases = len(rising), len(hidden)
    outflow = rates[up:-2].sum(axis=1)
    first_work = work.moves - np.diag(work.moves.sum(axis=1) + work.exits)
    triangle, basis = schur(first_work.T, output="complex")
    start, exits = basis.conj().T @ np.pad(work.start, ((0, 0), (0, 1))), work.exits @ basis

    def transform(s: Floats) -> Floats:
        discounted = np.tile(rates.astype(complex), (len(s), 1, 1))
        discounted[:, :up, -1] = s[:, None]
        # U moves the falling phase as the fluid comes down to ever lower levels.
        U = (rates[up:, up:] + to_rising @ first_returns(discounted, up))[:, :-1, :-1]
        U[:, range(phases), range(phases)] -= outflow
        shifted = s[:, None, None] * np.eye(phases + 1) - U
        from_zero = np.ones((len(s), phases + 1), complex)
        from_zero[:, :-1] = np.linalg.solve(shifted[:, :-1, :-1], U[:, :-1, -1:])[..., 0]
        # Sylvester's equation for the phase in which the first work has all been served, row by row.
        rows = np.zeros((len(s), *start.shape), complex)
        for k in reversed(range(len(start))):
            known = start[k] + triangle[k, k + 1 :] @ rows[:, k + 1 :]
            system = (shifted - triangle[k, k] * np.eye(phases + 1)).mT
            rows[:, k] = np.linalg.solve(system, known[..., None])[..., 0]
        return ((exits @ rows + np.append(work.idle, 0)) * from_zero).sum(axis=1)

    # The tail is as heavy as the first work's, or as that of the wait for a good arrival.
    waiting = hidden + sum(stream.fire @ stream.resume for stream in others) - np.diag(outflow)
    decay = -max(triangle.diagonal().real.max(), np.linalg.eigvals(waiting).real.max())
    if not decay > 1e-12 * rates.sum(axis=1).max():
        raise NoExactSolution("this unlimited queue is too stiff to solve exactly; simulate the queue")
    return Inverted(transform, decay, rates.sum(axis=1).max())
