"""The time T until the next good packet is delivered, by numerical inversion of its Laplace transform.

A good packet is one of the source's that will not be lost. T is the age or the peak, depending on the initial workload
W (see `next_delivery`). This route is taken when the other packets have several service distributions, so that counting
them would need too many states.

T is W, plus the work that arrives up to and with the good packet, plus the server's idle time until then. In the fluid
queue of `workload`, F(s) = E[exp(−sT)] is therefore a probability of survival. The process is killed at the rate s
while the level rises or rests at zero, and the good packet leads to an absorbing falling phase. With Ψ(s) the
first-return matrix of the killed process, and U = T₋₋ + T₋₊·Ψ(s) in the notation of `workload`,

    F(s) = E[ eᵢ·exp((U − sI)·W) ]·φ,

where i is the arrivals' initial phase, and φ is the probability of survival from an empty queue in each phase. It is 1
in the absorbing phase, and (U − sI)·φ = 0 in the rows of the others.

Moments come from Cauchy's integral of F on a circle about zero, by the FFT. The cdf, the violation probability and the
density come from the Bromwich integral on a vertical line, by the trapezoidal rule; one line serves an octave of x.
Both involve cancellation, so each estimates its error and warns if it is large. Near zero, the cdf and the density have
an absolute error of about 1e-12. Tails keep their relative accuracy.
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

_MAX_PHASES = 80
_ALIASING = 1e-12  # the relative aliasing error that is allowed
_ALIAS_PERIOD = 4  # the spacing of the trapezoidal rule's aliases, in units of the octave's upper end
_WINDOW_WIDTH = 15  # in nodes; an erfc window tapers the terms, against Gibbs oscillations from the corner at x = 0
_FIRST_NODES, _MAX_NODES = 210, 1700
_CIRCLE_NODES = 48


def by_transform(hidden: Floats, good: Stream, others: Sequence[Stream], work: Workload) -> "Inverted":
    """The distribution of T, from the initial workload `work`. `hidden` is as in `stationary_workload`."""
    # Two absorbing falling phases are added: the good packet has arrived, and the process has been killed.
    done = np.eye(1, len(hidden) + 2, len(hidden))
    streams = [Stream(good.fire.sum(axis=1, keepdims=True), done, good.service)]
    streams += [stream._replace(resume=np.pad(stream.resume, ((0, 0), (0, 2)))) for stream in others]
    streams = [stream._replace(fire=np.pad(stream.fire, ((0, 2), (0, 0)))) for stream in streams]
    rising, to_falling, to_rising = fluid_blocks(streams)
    rates = np.block([[rising, to_falling], [to_rising, np.pad(hidden, (0, 2))]])
    if len(rates) > _MAX_PHASES:
        raise NoExactSolution(
            f"with several kinds of service, the unlimited queue has {len(rates):,} phases, past the limit of "
            f"{_MAX_PHASES}; lower the phase-type orders, or simulate the queue"
        )
    up, phases = len(rising), len(hidden)
    outflow = rates[up:-2].sum(axis=1)
    initial_work = work.transitions - np.diag(work.transitions.sum(axis=1) + work.exits)
    triangle, basis = schur(initial_work.T, output="complex")
    start, exits = basis.conj().T @ np.pad(work.start, ((0, 0), (0, 1))), work.exits @ basis

    def transform(s: Floats) -> Floats:
        discounted = np.tile(rates.astype(complex), (len(s), 1, 1))
        discounted[:, :up, -1] = s[:, None]
        # U generates the falling phase as a function of the lowest level reached.
        U = (rates[up:, up:] + to_rising @ first_returns(discounted, up))[:, :-1, :-1]
        U[:, range(phases), range(phases)] -= outflow
        shifted = s[:, None, None] * np.eye(phases + 1) - U
        from_zero = np.ones((len(s), phases + 1), complex)
        from_zero[:, :-1] = np.linalg.solve(shifted[:, :-1, :-1], U[:, :-1, -1:])[..., 0]
        # The expectation over the initial workload solves a Sylvester equation, by back substitution in Schur form.
        rows = np.zeros((len(s), *start.shape), complex)
        for k in reversed(range(len(start))):
            known = start[k] + triangle[k, k + 1 :] @ rows[:, k + 1 :]
            system = (shifted - triangle[k, k] * np.eye(phases + 1)).mT
            rows[:, k] = np.linalg.solve(system, known[..., None])[..., 0]
        return ((exits @ rows + np.append(work.idle, 0)) * from_zero).sum(axis=1)

    # The tail decays as the initial workload's does, or as that of the time to a good arrival, whichever is slower.
    waiting = hidden + sum(stream.fire @ stream.resume for stream in others) - np.diag(outflow)
    decay = -max(triangle.diagonal().real.max(), np.linalg.eigvals(waiting).real.max())
    if not decay > 1e-12 * rates.sum(axis=1).max():
        raise NoExactSolution("this unlimited queue is too stiff to solve exactly; simulate the queue")
    return Inverted(transform, decay, rates.sum(axis=1).max())


class Inverted(ExactDistribution):
    """A smooth distribution without an atom, computed by numerical inversion of its Laplace transform.

    Args:
        transform: The transform at a vector of complex s with real parts above −decay.
        decay: The exponential decay rate of the tail.
        fastest: The largest rate in the distribution.
    """

    def __init__(self, transform: Callable[[Floats], Floats], decay: float, fastest: float) -> None:
        self._transform, self._decay = transform, decay
        self._smallest_x = 1e-7 / fastest
        self._rounding = 1e-16 * fastest / decay
        self._lines: dict[int, tuple[Floats, Floats]] = {}

    def moment_ratios(self, order: int) -> list[float]:
        if order > _CIRCLE_NODES // 4:
            raise NoExactSolution(f"this distribution has exact moments up to order {_CIRCLE_NODES // 4}")
        first, second = (ratios[:order] for ratios in self._ratios_on_two_circles)
        _check_error(np.abs(second / first - 1).max(initial=0), 1e-10, "moments")
        return first.tolist()

    def exponential_moment(self, rate: float) -> float:
        return float(self._transform(np.array([-rate + 0j])).real[0]) if rate < self._decay else math.inf

    @cached_property
    def _ratios_on_two_circles(self) -> list[Floats]:
        """The moment ratios from two radii, whose difference estimates the error."""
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
        points = np.maximum(x, self._smallest_x)
        result = np.zeros((3, len(x)))
        result[CDF] = 1
        representable = self._log_bound(points)[0] > -700
        octaves = np.ceil(np.log2(points))
        for octave in np.unique(octaves[representable]):
            chosen = representable & (octaves == octave)
            result[:, chosen] = self._in_octave(int(octave), points[chosen])
        if (tiny := x < self._smallest_x).any():  # there the cdf is proportional to an integer power of x
            cdf, _, density = result[:, tiny.argmax()]
            power = max(round(self._smallest_x * density / cdf), 1) if cdf > 0 else 1
            result[CDF, tiny] *= (x[tiny] / self._smallest_x) ** power
            result[PDF, tiny] *= (x[tiny] / self._smallest_x) ** (power - 1)
            result[SF, tiny] = 1 - result[CDF, tiny]
        return result

    def _in_octave(self, octave: int, x: Floats) -> Floats:
        """The curves at x in (2^(octave − 1), 2^octave]. The nodes double until two windows give the same tail."""
        nodes = len(self._lines[octave][0]) if octave in self._lines else _FIRST_NODES
        while True:
            s, F = self._line(octave, nodes)
            waves = np.exp(np.outer(s, x)) * (s[0].imag * 2 / np.pi)
            transforms = np.array([F / s, (1 - F) / s, F])
            curves, coarser = (
                ((transforms * erfc((np.arange(nodes) - nodes + gap) / _WINDOW_WIDTH) / 2) @ waves).real
                for gap in (6 * _WINDOW_WIDTH, 8 * _WINDOW_WIDTH)
            )
            tails = np.maximum(curves[SF], 1e-300)
            truncation = (np.abs(coarser[SF] - curves[SF]) / tails).max()
            rounding = self._rounding * (np.abs(F / s) @ np.abs(waves) / tails).max()
            if truncation < max(1e-10, rounding) or 2 * nodes > _MAX_NODES:
                break
            nodes *= 2
        _check_error(max(truncation, rounding / 10), 1e-8, "tail")
        if s[0].real * _ALIAS_PERIOD * 2.0**octave < -math.log(_ALIASING) - 3:  # the cdf's aliases are not negligible
            curves[CDF] = 1 - curves[SF]
        return curves

    def _line(self, octave: int, nodes: int) -> tuple[Floats, Floats]:
        """The octave's nodes s on the Bromwich line, and the transform at them."""
        if octave not in self._lines or len(self._lines[octave][0]) != nodes:
            top = 2.0**octave
            period = _ALIAS_PERIOD * top
            (here, _, alias), tilts = self._log_bound(np.array([top / 2, top, top / 2 + period]))
            # At Chernoff's tilt, which keeps the tail's relative accuracy, unless aliasing needs a line further right.
            real = max(-tilts[1], (alias - here - math.log(_ALIASING)) / period)
            s = real + 2j * np.pi * (np.arange(nodes) + 0.5) / period
            self._lines[octave] = s, self._transform(s)
        return self._lines[octave]

    def _log_bound(self, x: Floats) -> tuple[Floats, Floats]:
        """The logarithm of the Chernoff bound on P(T > x), and the exponential tilt that attains it."""
        tilts, logs = self._tilted
        bounds = logs - np.outer(x, tilts)
        return bounds.min(axis=1), tilts[bounds.argmin(axis=1)]

    @cached_property
    def _tilted(self) -> tuple[Floats, Floats]:
        """Tilts θ from 0 towards the decay rate, and log E[exp(θT)] at each."""
        tilts = self._decay * (1 - 2.0 ** -np.arange(0, 12, 0.5))
        with np.errstate(all="ignore"):
            logs = np.log(self._transform(-tilts + 0j).real)
        return tilts[np.isfinite(logs)], logs[np.isfinite(logs)]


def _check_error(error: float, promised: float, what: str) -> None:
    """Warns if the relative error is above what is promised, and raises if it reaches 1e-3."""
    if not error < 1e-3:
        raise NoExactSolution(f"this queue is too stiff for the {what} to be computed; simulate the queue")
    if error > promised:
        message = f"this queue is so stiff that the {what} may be off by 1e{math.ceil(math.log10(error))} of the value"
        warnings.warn(message, AccuracyWarning, stacklevel=5)
