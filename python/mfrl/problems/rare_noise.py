"""Draws paths of the common noise so that a sample does not miss a rare value by luck.

A value is rare if all the paths of the sample could miss it, so a small sample has more rare values than a large one.
Importance sampling draws a value of probability p with the larger probability q, and weighs the path by p / q:

    q ∝ max(p, favour · 0.3 / (t + 2)),    where the favours of a step's rare values sum to 1

The extra share falls with the step t, so that the product of a long path's weights stays moderate. No value is raised
to more than a half. In the first draw, a rare value is raised far enough to expect two paths.

A sample may be so small that it could miss a value even with the probability q. Stratified sampling then spreads its
paths over the values in the shares q, and not only in the mean. Such paths are not independent, and the usual standard
error overstates their error. So a larger sample draws its paths independently.
"""

import functools
import math

import numpy as np

from mfrl.problems.noise import Draws, GaussianNoise, IIDNoise, MarkovNoise, Noise, draw_noise
from mfrl.support.checks import Bools, Floats, Ints

_RARE = 0.01  # A probability that is rare in a sample of any size.
_LOG_MISS = -10.0  # The logarithm of the probability with which a sample may miss a value that is not rare.
_BOOST = 0.3  # In the formula above.
_VISITING_STEPS = 100  # About over how many steps a regime's share of the time is measured.
_OFTEN, _HARDLY_EVER = 0.1, 1e-3  # Shares of the time that a chain spends in a regime.
_FIRST_PATHS = 2  # In its first draws a sample gives each rare value this many paths, if it has enough.


def _threshold(paths: float) -> float:
    """Return the probability under which a value is rare in a sample of that many paths."""
    return max(_RARE, -math.expm1(_LOG_MISS / paths))


def _rows_of(noise: Noise) -> Floats:
    """Return the probabilities of the next value: a row for each regime, or one row for i.i.d. noise."""
    if isinstance(noise, MarkovNoise):
        return noise.matrix
    assert isinstance(noise, IIDNoise)
    return noise.probs[None]


def _equal_shares(is_chosen: Bools) -> Floats:
    return np.asarray(is_chosen / is_chosen.sum(axis=-1, keepdims=True).clip(1))


@functools.lru_cache(maxsize=8)
def _step_favours(noise: Noise, threshold: float) -> Floats:
    """Return by how much to favour each entry of `_rows_of(noise)`, which is 0 unless it is rare.

    A chain may reach a regime hardly ever although no single step is rare. Then every step into a much less visited
    regime is favoured too. Few paths pass through a seldom visited regime, so its steps can be favoured more strongly.
    """
    rows = _rows_of(noise)
    is_rare = rows < threshold
    strengths = np.ones((len(rows), 1))
    if isinstance(noise, MarkovNoise):
        ending = 1 / _VISITING_STEPS
        visits = np.linalg.solve(np.eye(len(rows)) - (1 - ending) * rows.T, ending * noise.start).clip(0)
        if ((visits > 0) & (visits < _HARDLY_EVER)).any():
            is_rare |= visits < _OFTEN * visits[:, None]
            strengths = np.where(visits > _OFTEN, 1, 1 / visits.clip(1e-12))[:, None]
    return strengths * _equal_shares(is_rare & (rows > 0) & (rows < 1))


def _start_favours(noise: MarkovNoise, threshold: float) -> Floats:
    """Return by how much to favour each first regime."""
    return _equal_shares((noise.start > 0) & (noise.start < threshold))


def has_rare_values(noise: Noise | None, paths: float = math.inf) -> bool:
    """Return whether a sample of that many paths could miss a value of the noise."""
    if noise is None or isinstance(noise, GaussianNoise):
        return False
    if isinstance(noise, MarkovNoise) and _start_favours(noise, _threshold(paths)).any():
        return True
    return bool(_step_favours(noise, _threshold(paths)).any())


def draw_weighted(
    noise: Noise, rng: np.random.Generator, last: Ints, t: int, paths: float = math.inf
) -> tuple[Ints, Floats]:
    """Return draws for step t that favour the rare values, and the likelihood ratios that undo it.

    `last` [B] are the draws of the step before, and `paths` is the size of the sample that they belong to.
    """
    is_chain = isinstance(noise, MarkovNoise)
    if isinstance(noise, MarkovNoise) and t == 0:
        rows, favours = noise.start[None], _start_favours(noise, _threshold(paths))[None]
    else:
        rows, favours = _rows_of(noise), _step_favours(noise, _threshold(paths))
    floors = _least_probabilities(favours, t)
    if t <= int(is_chain):  # A chain's first transition is at t = 1.
        floors = np.maximum(floors, np.minimum(_equal_shares(favours > 0), _FIRST_PATHS / paths))
    proposals = np.maximum(rows, floors)
    proposals /= proposals.sum(axis=1, keepdims=True)
    sources = last if len(rows) > 1 else np.zeros_like(last)
    cumulative = proposals.cumsum(axis=1)[sources]
    # The floors of step 0 decide this, so that a sample is stratified either in all steps or in none.
    could_miss = (_least_probabilities(favours[favours > 0], 0) < _threshold(paths)).any()
    uniforms = _stratified_uniforms(sources, rng) if could_miss else rng.random(len(sources))
    drawn = (uniforms[:, None] >= cumulative[:, :-1] / cumulative[:, -1:]).sum(axis=1)
    return drawn, rows[sources, drawn] / proposals[sources, drawn]


def _least_probabilities(favours: Floats, t: int) -> Floats:
    """Return the probabilities to which the favoured values are raised in step t."""
    return np.minimum(favours * _BOOST / (t + 2), 0.5)


def _stratified_uniforms(groups: Ints, rng: np.random.Generator) -> Floats:
    """Return a uniform number for each item. The n items of a group get n evenly spaced ones, in random order."""
    sizes = np.bincount(groups)
    places = np.empty(len(groups))
    places[np.argsort(groups + 0.5 * rng.random(len(groups)))] = np.arange(len(groups))
    ranks = places - (sizes.cumsum() - sizes)[groups]
    return np.asarray((ranks + rng.random(len(sizes))[groups]) / sizes[groups])


def draw_path(
    noise: Noise, steps: int, regimes: Ints, rng: np.random.Generator, paths: float = math.inf
) -> tuple[Draws, Floats]:
    """Return draws [T, B, ...] from the first `regimes` on, and their likelihood ratios [T, B]."""
    draws: list[Draws] = [regimes]
    ratios, is_weighted = np.ones((steps, len(regimes))), has_rare_values(noise, paths)
    for t in range(isinstance(noise, MarkovNoise), steps):
        if is_weighted:
            drawn, ratios[t] = draw_weighted(noise, rng, draws[-1], t, paths)
        else:
            drawn = draw_noise(noise, len(regimes), rng, draws[-1])
        draws.append(drawn)
    return np.array(draws[-steps:]), ratios


def _as_chain(noise: Noise) -> tuple[Floats, Floats]:
    """Return a noise as a Markov chain on its n values: the initial law [n] and the transition matrix [n, n]."""
    rows = np.broadcast_to(_rows_of(noise), (len(noise.values), len(noise.values)))
    return noise.start if isinstance(noise, MarkovNoise) else rows[0], rows


def expected_visits(noise: Noise, steps: int) -> Floats:
    """Return the expected number of times that the noise takes each of its values in the first `steps` steps."""
    shares, rows = _as_chain(noise)
    visits = np.zeros(len(shares))
    for _ in range(steps):
        visits += shares
        shares = shares @ rows
    return visits


def missed_probability(noise: Noise, is_met: Bools, steps: int) -> float:
    """Return the probability that a path of that many steps has some value other than those that a sample has met."""
    if is_met.all():
        return 0.0
    shares, rows = _as_chain(noise)
    missed = 0.0
    for _ in range(steps):
        missed += float(shares[~is_met].sum())
        shares = (shares * is_met) @ rows
    return missed
