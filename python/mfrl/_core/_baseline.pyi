"""The functions and classes of the C++ extension, whose sources are in cpp/. Both of its builds have them.

They check almost nothing, so callers must pass valid shapes and values. All arguments are positional. An array
that is written in place must be C-contiguous, and float64 unless another type is named. A `key` is a 64-bit seed.

A law is the distribution of the agents over the states, and a joint law that over states and actions. A kernel
holds each state's probabilities of the actions. A regime is a state of the Markov common noise. The axes are:

    B  the items of a batch      S  states      G  groups of states that must act alike
    T  time steps                A  actions     K  the entries of a row, such as the possible next states
    N  agents or particles
"""

from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike, NDArray

_Array = NDArray[Any]

# (probabilities, targets, starts). `probabilities` is [B, S, A, K], where the first three axes may have length 1.
# `targets` [S, A, K] are the next states, or None if K is S. If `starts` is not None, the three arrays are those of
# compressed sparse row (CSR) matrices [S * A, S]. See cpp/support/transitions.hpp.
_Transitions = tuple[_Array, _Array | None, _Array | None]

compiler: str  # The version of the compiler that built the extension.

def set_thread_count(count: int, /) -> None:
    """Set the most threads that a native call may use. Results do not depend on it."""

def set_deadline_check(check: Callable[[], None], /) -> None:
    """Make long native calls on the main thread run this function now and then. It stops them by raising."""

def thread_count() -> int:
    """Return the most threads that a native call may use."""

def are_exact_laws(rows: _Array, /) -> bool:
    """Return whether every row of `rows` [..., K] is non-negative and sums to 1, up to rounding."""

def normalise_rows(
    rows: _Array, starts: _Array | None, sum_tolerance: float, entry_tolerance: float, /
) -> tuple[_Array, _Array | None]:
    """Return a copy of the probabilities `rows` [B, S, A, K] whose rows sum to 1, and a mask of invalid rows.

    A row is invalid if its sum is off by more than `sum_tolerance`, or an entry is below `-entry_tolerance`. It
    then becomes zeros. The mask is flat, and is None if all rows are valid. `starts` is as in `_Transitions`.
    """

def euler_step(rates: _Array, states: int, actions: int, dt: float, tolerance: float, out: _Array, /) -> bool:
    """Write to `out` the transition probabilities of a step of length `dt`, from jump rates [..., S, A, S].

    Return False if a rate is not finite, or if a rate or a probability of staying is below `-tolerance`.
    """

class Grid:
    """The laws `counts / resolution`, for all whole counts that sum to `resolution`. See cpp/simplex/grid.hpp.

    A point's rank is its index in lexicographic order.
    """

    def __init__(self, states: int, resolution: int, /) -> None: ...
    def points(self, ranks: _Array, /) -> _Array:
        """Return the laws [B, S] of the points with these ranks [B]."""

    def nearest(self, laws: _Array, /) -> _Array:
        """Return the ranks [B] of the points nearest to the laws [B, S]."""

    def barycentric(self, laws: _Array, /) -> tuple[_Array, _Array]:
        """Write each of the laws [B, S] as a weighted mean of S points. Return their ranks and weights, both [B, S]."""

    def read(self, values: _Array, layers: _Array, laws: _Array, use_nearest: bool, /) -> _Array:
        """Return a table `values` [layers, points, width] at the laws [B, S], with shape [B, width].

        Law i reads the layer `layers[i]`. The table is interpolated, unless `use_nearest` is set.
        """

def joint_laws(points: _Array, kernels: _Array, first: int, count: int, /) -> _Array:
    """Return the joint laws [count, S, A] of consecutive pairs (point, control), from the flat index `first` on.

    `points` is [points, S], and `kernels` is [controls, S, A].
    """

class Table:
    """The lifted MDP's cost and next law for each grid point and control. See cpp/tabular/table.hpp.

    `costs` is [times, regimes, points, controls, outcomes], where an outcome is a value of i.i.d. common noise.
    An entry is a flat index into it. The next law is a cell of the grid, with `vertices` [..., corners] in int32
    and `fractions` [..., corners - 1]. `outcome_probs` is [outcomes], and `regime_matrix` is [regimes, regimes].
    """

    def __init__(
        self,
        costs: _Array,
        vertices: _Array,
        fractions: _Array,
        outcome_probs: _Array,
        regime_matrix: _Array,
        /,
    ) -> None: ...
    def fill_from_joint_laws(
        self, grid: Grid, first: int, joint: _Array, transitions: _Transitions, cost: _Array, /
    ) -> None:
        """Fill the entries `first`, `first + outcomes`, ... from joint laws [B, S, A] and the model's results there."""

    def fill_from_state_laws(
        self,
        grid: Grid,
        first: int,
        laws: _Array,
        rows: _Array,
        starts: _Array,
        group_of: _Array,
        transitions: _Transitions,
        cost: _Array,
        /,
    ) -> None:
        """Fill one outcome's entries for all controls of the points `laws` [B, S], starting at the entry `first`.

        A control picks one of the kernel `rows` [..., A] for each group. `starts` [G + 1] says where each group's
        rows start, and `group_of` is [S].
        """

    def bellman_update(self, discount: float, next_values: _Array, q: _Array, /) -> tuple[_Array, _Array]:
        """Overwrite `q` [regimes, points, controls] with the Bellman targets for `next_values` [regimes, points].

        Return the least `q` and the best control, both [regimes, points].
        """

    def evaluate_controls(
        self, discount: float, best: _Array, tolerance: float, tight_tolerance: float, values: _Array, /
    ) -> None:
        """Move `values` towards the cost of the controls `best`, up to a constant. Both are [regimes, points].

        It stops once a sweep's changes span at most `tolerance`, or `tight_tolerance` while sweeps are cheap.
        """

class QLearner:
    """The updates of tabular Q-learning, done in place. See cpp/tabular/q_learner.hpp.

    `q` and `visits` (uint32) are [times, regimes, points, controls]. `values`, `best` (int32) and `second_best`
    cache each row's least Q, its best control, and a lower bound on the other controls' Q. With a horizon,
    `values` has one more time, for the terminal costs. A `horizon` of 0 means none.

    The learning rate is `(1 + visits) ** -rate_exponent` if that exponent is positive, and else the schedule
    `rate`. A schedule is (first, slope, decay, last). The schemes run `count` iterations, from iteration `first`
    on.
    """

    def __init__(
        self,
        q: _Array,
        visits: _Array,
        values: _Array,
        best: _Array,
        second_best: _Array,
        horizon: int,
        discount: float,
        rate_exponent: float,
        rate: tuple[float, float, float, float],
        epsilon: tuple[float, float, float, float],
        key: int,
        /,
    ) -> None: ...
    def sync_full(self, table: Table, first: int, count: int, /) -> None:
        """Update every Q in each iteration, with the exact expectation over the noise."""

    def sync_sampled(self, table: Table, greedy_only: bool, first: int, count: int, /) -> None:
        """Update every Q in each iteration with sampled noise, or if `greedy_only` one epsilon-greedy Q per row."""

    def async_trajectory(self, table: Table, length: int, first: int, count: int, /) -> None:
        """Learn from one epsilon-greedy episode of at most `length` steps in each iteration."""

    def learn_samples(
        self,
        grid: Grid,
        use_nearest: bool,
        next_values: _Array,
        pairs: _Array,
        iterations: _Array,
        costs: _Array,
        laws: _Array,
        layers: _Array,
        draws: _Array,
        /,
    ) -> _Array:
        """Learn from B steps of a simulator, in order, and return a grid point [B] next to each law reached.

        `pairs` [B] are flat indices into `q`. Step i reached row i of `laws` [B, S], in the layer `layers[i]` of
        `next_values` [layers, points]. The uniform `draws` [B] pick the returned points.
        """

def split_counts(counts: _Array, probabilities: _Array, key: int, /) -> _Array:
    """Split each of the counts [B, G] by a multinomial draw with `probabilities` [B, G, K]. Return [B, G, K]."""

def move_counts(counts: _Array, transitions: _Transitions, key: int, /) -> _Array:
    """Draw the next states of the agents in `counts` [B, S, A], and return their counts [B, S]."""

def flow(joint: _Array, transitions: _Transitions, /) -> _Array:
    """Return the laws [B, S] that follow the joint laws [B, S, A]."""

def expect(values: _Array, transitions: _Transitions, actions: int, /) -> _Array:
    """Return the expectation of `values` [B, S] at the next state, with shape [B, S, A]."""

def nearest_counts(laws: _Array, agents: int, /) -> _Array:
    """Round `agents * laws` [B, S] to whole counts that sum to `agents`."""

def fit_equation(a: object, q: object, b: object, r: object, /) -> bool:
    """Return whether the matrices can go to a solver without further checks or conversion.

    They must be contiguous float64 arrays of shapes [n, n], [n, n], [n, m] and [m, m], with n and m from 1 to
    200.
    """

def solve_riccati(a: ArrayLike, b: ArrayLike, q: ArrayLike, r: ArrayLike, /) -> _Array:
    """Return the stabilising x [n, n] of x = aᵀxa - aᵀxb (r + bᵀxb)⁻¹ bᵀxa + q, or raise `LinAlgError`."""

def solve_lyapunov(a: ArrayLike, q: ArrayLike, /) -> _Array:
    """Return the x [n, n] of x = a x aᵀ + q, or raise `LinAlgError`."""

def is_stable(a: _Array, /) -> bool:
    """Return whether all eigenvalues of `a` [n, n] lie inside the unit circle, by more than rounding."""

class LQSystem:
    """A simulator of a linear-quadratic problem, with d states and l controls. See cpp/lq/rollouts.hpp.

    Each matrix has a leading axis of length 2: first for an agent's deviation from the mean, then for the mean.
    The roots [2, d, d] are those of the covariances, and `initial_mean` is [d]. Draws are normal unless a flag
    makes them uniform. In the methods, 0 `agents` stands for the exact mean field.
    """

    def __init__(
        self,
        a: _Array,
        b: _Array,
        q: _Array,
        r: _Array,
        initial_root: _Array,
        noise_root: _Array,
        initial_mean: _Array,
        discount: float,
        uniform_initial: bool,
        uniform_noise: bool,
        /,
    ) -> None: ...
    def sample_costs(self, gains: _Array, episodes: int, horizon: int, agents: int, key: int, /) -> _Array:
        """Return each episode's discounted cost, under `gains` [episodes, 2, l, d], or [2, l, d] for all."""

    def sample_paths(self, gains: _Array, horizon: int, agents: int, key: int, /) -> tuple[_Array, _Array]:
        """Return one episode's deviations [horizon + 1, max(agents, 1), d] and means [horizon + 1, d]."""

def bin_particles(edges: _Array, counts: _Array, particles: _Array, /) -> tuple[_Array, _Array]:
    """Return the bins [B, N] of the particles [B, N, axes], and each population's law [B, bins].

    `counts` [axes] are the numbers of bins along the axes, and `edges` holds each axis's edges in turn.
    """

def draw_actions(bins: _Array, kernels: _Array, key: int, /) -> tuple[_Array, _Array]:
    """Draw actions for particles in `bins` [B, N] from kernels [B, S, A]. Return them and the joint laws."""

class Architecture:
    """The shape of a multilayer perceptron. See cpp/neural/network.hpp.

    `sizes` are the widths of all layers, from the inputs to the outputs. `activation` is 0 for ReLU, 1 for tanh
    and 2 for the sigmoid.
    """

    def __init__(self, sizes: list[int], activation: int, /) -> None: ...
    def predict(self, parameters: _Array, inputs: _Array, /) -> _Array:
        """Return the outputs [B, sizes[-1]] for inputs [B, sizes[0]] and flat parameters, in float32."""

class Head:
    """Turns a DDPG actor's outputs into a control, and that into the critic's inputs. See cpp/neural/heads.hpp."""

    @staticmethod
    def for_kernels(
        actions: int,
        batch: int,
        joint: bool,
        gain: float,
        bound: float,
        allowed: list[bool],
        representatives: list[int],
        /,
    ) -> Head:
        """Return a head that takes a softmax of `bound * tanh(outputs)`, or of the outputs if `bound` is 0.

        The critic sees `gain` times the joint law if `joint` is set, and else `gain` times the kernel. `allowed`
        is [S * A], and `representatives` [S] names the state whose logits each state uses.
        """

    @staticmethod
    def for_box(actions: int, batch: int, squares: int, basis: _Array, test_functions: _Array, /) -> Head:
        """Return a head for continuous actions in [-1, 1], which are combinations of a `basis` [S, J].

        The critic sees the population's means of `test_functions` [S, J] times the action, and of the first
        `squares` of them times its square. If J is 0, the actions are the outputs' tanh, and the critic sees
        those.
        """

class ActorCritic:
    """The updates of DDPG, or of TD3 with two critics, done in place. See cpp/neural/actor_critic.hpp.

    Each network's parameters are a float32 array [5, size]: the online and the target parameters, Adam's two
    moments, and the gradient.
    """

    def __init__(
        self,
        actor: Architecture,
        critic: Architecture,
        head: Head,
        actor_parameters: _Array,
        critic_parameters: list[_Array],
        output_penalty: float,
        contrast: float,
        actor_every: int,
        split_critic: bool,
        /,
    ) -> None: ...
    def update(
        self,
        buffer: _Array,
        rows: _Array,
        first: int,
        actor_rate: float,
        critic_rate: float,
        target_rate: float,
        /,
    ) -> list[float]:
        """Do one update on each batch of the replay buffer's `rows` [updates, batch], after `first` earlier ones.

        Return the sums over these updates of the first critic's mean squared error and of its mean Q.
        """

def interpolate_actions(
    edges: _Array, counts: _Array, particles: _Array, by_bin: _Array, low: _Array, high: _Array, /
) -> _Array:
    """Return the actions [B, N, width] of particles [B, N, axes], interpolated between the bins' centres.

    `by_bin` [B, bins, width] holds the actions at the centres. The result is clipped to `low` and `high` [width].
    `edges` and `counts` are as in `bin_particles`.
    """

# One axis of a grid: its nodes' count, its boundary (0 clamps, 1 reflects, 2 wraps), the most nodes by which the noise
# moves an agent, a step's least variance, and the next position's means and variances [B, S, A] in cells. Those two are
# contiguous, and any of their axes may have length 1.
_DiffusionAxis = tuple[int, int, int, float, _Array, _Array]

def diffusion_transitions(
    axes: list[_DiffusionAxis], batch: int, states: int, actions: int, /
) -> tuple[_Array, _Array]:
    """Return the probabilities and the next nodes [B, S, A, K] of one step of a diffusion on one or two axes."""

def diffusion_expect(axes: list[_DiffusionAxis], values: _Array, actions: int, /) -> _Array:
    """Return the expectation [B, S, A] of `values` [B, S] after that step."""

# A finite-difference scheme: whether it is central, its step, and its relative and absolute noise.
_Spacing = tuple[bool, float, float, float]

def weigh(
    results: _Array | _Transitions,
    action_weights: _Array,
    kernels: _Array,
    values: _Array | None,
    first: int,
    probes: int,
    out: _Array,
    /,
) -> None:
    """Sum a model's results at probes over the actions, and write the readings to `out` [probes in results, S, 4].

    A probe is a law near the one at which a derivative is wanted; see cpp/planning/derivative.hpp. `results` are
    costs if `values` is None, and else transitions, which are applied to `values` [B, S]. Each of the kernels
    [B, S, A] has `probes` consecutive probes, and the results start at probe number `first`. `action_weights`
    [S, A] are positive, or 0 for a forbidden action.
    """

def place_probes(laws: _Array, shrinkage: float, offsets: _Array, /) -> _Array:
    """Return the probes `(1 - shrinkage) * law + offset` [B * P, size], for laws [B, size] and offsets [P, size]."""

class Features:
    """Turns finite differences along a few directions into externalities. See cpp/planning/derivative.hpp."""

    @staticmethod
    def learned(
        solvers: _Array,
        first_feature: _Array,
        starts: _Array,
        columns: _Array,
        entries: _Array,
        mixtures: _Array,
        shared: _Array,
        /,
    ) -> Features:
        """Return the form in which each state depends on a few linear features of the law.

        `solvers` [S, directions, directions] map a state's differences to derivatives and residuals.
        `first_feature` [S + 1] says where its features start. The features are the rows of the CSR matrix
        (`starts`, `columns`, `entries`) plus `mixtures @ shared`.
        """

    @staticmethod
    def plain(size: int, states: int, coordinates: _Array, spares: _Array, /) -> Features:
        """Return the form with one direction towards each of the law's `coordinates`, and `spares` as a check."""

    def gradients(
        self, readings: _Array, spacing: _Spacing, mass: _Array, laws: _Array, /
    ) -> tuple[_Array, _Array]:
        """Return the externalities [B, size] and misfits [B], from readings [B * probes, S, 4] at laws [B, size].

        `mass` [B, S] is the law of the states. A misfit above 1 means that the features do not explain the
        readings.
        """

class Feedback:
    """A closed-loop control, which sets a flow's kernels from its laws at each step."""

class CutBack(Feedback):
    """A feedback that follows `kernels` [T, B, S, A], each projected onto the budgets at the law that is reached."""

    def __init__(self, rules: Rules, kernels: _Array, /) -> None: ...

class Flow:
    """The forward pass of B paths, done in place. See cpp/planning/passes.hpp.

    `laws` is [T + 1, B, S], and `kernels` is [T, B, S, A]. The others are None where they do not apply: `joint`
    [T, B, S, A] receives the joint laws, `posterior` [T, B, B] mixes paths that stand for regimes, and `spent`
    [T + 1, B, budgets] receives the use of the budgets before each step.
    """

    def __init__(
        self,
        laws: _Array,
        kernels: _Array,
        joint: _Array | None,
        posterior: _Array | None,
        spent: _Array | None,
        feedback: Feedback | None,
        /,
    ) -> None: ...
    def prepare(self, t: int, /) -> None:
        """Set the feedback's kernels and the joint laws of step `t`, whose laws must be known."""

    def forward(self, first: int, last: int, transitions: _Transitions, /) -> None:
        """Run the steps in `range(first, last)`, given their transitions. Step `first` must be prepared."""

    def forward_if_exact(self, t: int, result: _Array, successors: _Array | None, /) -> bool:
        """Run step `t` on a model's unchecked probabilities [B, S, A, K] if they need no repair, and say if it did.

        `successors` [S, A, K] are their next states, or None if they are dense.
        """

    def charge(self, first: int, agent_costs: _Array, costs: _Array, totals: _Array, /) -> None:
        """Copy `agent_costs` [items, S, A] into `costs` [T, B, S, A], and write their population means to `totals`.

        The items start at the flat index `first` of [T, B].
        """

class Gradient:
    """The backward pass along a flow, done in place. See cpp/planning/passes.hpp.

    `weights` and `discounts` are [T, B], and `costs` and `hamiltonian` are [T, B, S, A]. `externality` is
    [T, B, S], or [T, B, S, A] for a model that sees the joint law. The caller sets the last step of `costate`
    [T + 1, B, S]. `chain` [B, B] is the regimes' transition matrix, or None unless the paths stand for regimes.
    """

    def __init__(
        self,
        flow: Flow,
        action_weights: _Array,
        weights: _Array,
        discounts: _Array,
        chain: _Array | None,
        costs: _Array,
        externality: _Array,
        hamiltonian: _Array,
        costate: _Array,
        /,
    ) -> None: ...
    def backward(self, first: int, last: int, transitions: _Transitions, best_response: bool, /) -> None:
        """Run the steps from `last - 1` down to `first`. With `best_response`, states take their cheapest actions."""

    def backward_probing(
        self,
        first: int,
        last: int,
        transitions: _Transitions,
        nearby: _Transitions,
        features: Features,
        spacing: _Spacing,
        /,
    ) -> int:
        """Run those steps with the externality through the transitions, from the transitions `nearby` at probes.

        Return the earliest step that is done. It stops before a step that the features do not explain.
        """

class Logits:
    """The vector arithmetic of a search over kernels, done in place. See cpp/planning/logits.hpp.

    Logits are [..., G, A]. `points` [2, ...] holds the current and the trial logits. `work` [4, ...] holds the
    advantages, the masses, a preconditioner and the direction. `pairs` [2, slots, ...] holds the past changes in
    logits and in advantages. The last two are float32. `representatives` [G] is each group's first state.
    """

    def __init__(
        self,
        allowed: _Array,
        group_of: _Array,
        representatives: _Array,
        points: _Array,
        work: _Array,
        pairs: _Array,
        /,
    ) -> None: ...
    def move(
        self, step_size: float, clip: float, depth: float, huge_advantage: float, kernels: _Array, /
    ) -> None:
        """Step against the direction to a trial point, and write its `kernels` [..., S, A].

        The direction is clipped to `clip`. Logits stay within `depth` of their row's largest, unless their
        advantage exceeds `huge_advantage`.
        """

    def accept(
        self, kernels: _Array, weights: _Array, masses: _Array, costs: _Array, unit: float, slot: int, /
    ) -> list[float]:
        """Make the trial point current, given the gradient `weights[...] * masses[..., s] * costs[..., s, a]` there.

        Store the advantages divided by `unit`, and the changes in `slot` unless it is -1. Return the Frank-Wolfe
        gap and the root mean square of the stored advantages.
        """

    def distance(self, earlier: _Array, weights: _Array, /) -> float:
        """Return the weighted distance of the advantages from `earlier` ones, relative to the size of those."""

    def aim_with_momentum(self, rate: float, momentum: float, clip: float, /) -> None:
        """Set the direction of mirror descent with Nesterov's momentum."""

    def aim_adaptively(self, rate: float, count: int, /) -> None:
        """Set the direction of Adam's step number `count`, counted from 1."""

    def aim_with_curvature(self, newest: int, count: int, rate: float, /) -> float:
        """Set the direction of L-BFGS, from the `count` slots that end at `newest`.

        Return the rate that the curvature suggests. If no slot is usable, use `rate` and return 0.
        """

class Rules:
    """The allowed actions [S, A], groups and budgets that a kernel must respect. See cpp/population/rules.hpp.

    `usage` is [budgets, S, A]. `exact` marks the `limits` that are equalities, and `is_stock` those on the total
    of all steps. `safe_kernel` keeps the budgets at every law. Unless `safe_kernel_of` is None, `limits` has a
    row for each item of a batch, and `safe_kernel_of` picks each item's safe kernel from several. `separate_of` [S]
    and `shared` are the two parts of a `BudgetLayout`.
    """

    def __init__(
        self,
        allowed: _Array,
        group_of: _Array,
        groups: int,
        usage: _Array,
        limits: _Array,
        exact: _Array,
        safe_kernel: _Array,
        is_stock: _Array,
        safe_kernel_of: _Array | None,
        separate_of: _Array,
        shared: _Array,
        /,
    ) -> None: ...
    def project(self, laws: _Array, logits: _Array, /) -> _Array:
        """Return the kernels [B, S, A] nearest to the softmax of `logits` [B, G, A] that keep the budgets."""

    def cut_back(self, laws: _Array, kernels: _Array, /) -> int:
        """Project, in place, those kernels [B, S, A] that break a budget at their law. Return how many did."""

    def even_out(self, action_counts: _Array, kernel: _Array, key: int, /) -> _Array:
        """Return `action_counts` [S, A], redistributed fairly among states with the same kernel row and rules."""

    def round_counts(
        self, units: _Array, counts: _Array, kernels: _Array, key: int, /
    ) -> tuple[_Array, _Array]:
        """Round `counts` [B, S] times `kernels` [B, S, A] to whole agents. Return them, and a status [B].

        The status is 0 for success, 1 if the only budget is exact and underspent, and 2 if a budget is exceeded.
        `units` [budgets] is the step in which each budget's use can change, or 0 if there is none.
        """

def deal_actions(states: _Array, action_counts: _Array, key: int, /) -> _Array:
    """Return random actions [N] for agents in `states` [N], whose totals are `action_counts` [S, A]."""

def list_upgrades(logits: _Array, usage: _Array, /) -> tuple[list[int], list[int], list[float], list[float]]:
    """Return the upgrades in `logits` [S, A] under a budget's `usage` [S, A]. See cpp/population/priority.hpp.

    The results are each state's first action, and each upgrade's new action, price and extra use. Actions are flat
    indices s · A + a. The upgrades are sorted by state, and then by falling price. The logit -inf forbids an action.
    """

class ArrayModel:
    """A model whose transitions and costs are arrays, ready to be simulated. See cpp/evaluation/rollout.hpp.

    `amounts` is [cases, K, S, A], and `cap_weights` [caps, S]. The `transition` has an item for each case, or one for
    all. The `rules` have limits for `limit_rows` steps. With 0 `agents` it is the mean field.
    """

    def __init__(
        self,
        rules: Rules,
        limit_rows: int,
        units: _Array,
        agents: int,
        rounds: bool,
        transition: tuple[Any, ...],
        amounts: _Array,
        cap_weights: _Array,
        /,
    ) -> None: ...
    def run(
        self,
        policy: tuple[Any, ...],
        first_step: int,
        cases: _Array,
        regimes: _Array,
        keys: _Array,
        law_weights: _Array | None,
        populations: _Array,
        spent: _Array,
        /,
    ) -> tuple[_Array, _Array, _Array, int] | None:
        """Take T steps, which change `populations` [B, S] and `spent` [B, budgets] in place.

        `cases`, `regimes` and `law_weights` are [T, B], and `keys` is [T, 2]. Return the amounts [T, B, K], the caps'
        loads [T, B, caps], the weighted sums of the laws [B, S], and the number of kernels that were cut back. Return
        None if the rounding needs a repair.
        """

class Controller(Feedback):
    """A neural feedback, which also accumulates its gradient in the backward pass. See cpp/neural/controller.hpp.

    `normalisation` [3, S] holds the offsets, centres and gains of the law's inputs. `context` is [T, inputs, B];
    both are float32. `regimes` is [T, B], in int64. `parameters` is [5, size], as for `ActorCritic`.
    """

    def __init__(
        self,
        network: Architecture,
        rules: Rules,
        normalisation: _Array,
        context: _Array,
        regimes: _Array,
        regime_count: int,
        times: int,
        parameters: _Array,
        /,
    ) -> None: ...
    def set(self, cost_unit: float, natural_share: float, rare_probability: float, /) -> None:
        """Set the gradient's unit of cost, its share of natural gradient, and the probability at which that fades."""

def condense(
    rows: _Array,
    jacobian: _Array,
    gradient: _Array,
    inverse_curvature: _Array,
    share_inverse_curvature: _Array,
    /,
) -> tuple[_Array, _Array]:
    """Return the weighted means [T, V, S] and the Gram matrices [T, V, V] that a Newton step needs.

    The V = C + S + 1 vectors of a step are its C constraints' `rows` [T, C, S, A], minus its `jacobian`
    [T - 1 or 1, S, S, A], and its `gradient` [T, S, A]. The inverse curvatures are [T, S, A] and [T, S]. See
    cpp/planning/newton.hpp.
    """

def adam_step(buffers: _Array, first: int, last: int, rate: float, step: int, /) -> None:
    """Take Adam's step number `step` on the columns `first:last` of `buffers` [5, size], as for `ActorCritic`."""

class Coupling:
    """The network by which a fitted model's transitions depend on the law. See cpp/neural/coupling.hpp.

    `states` [L] are the states that it covers, and `targets` [L, A, K] are their next states. `usual_law` is [S].
    `layers` holds the four arrays of `CouplingLayers`. In the methods, `loads` is [B, 3 + L] and `regimes` is
    [B].
    """

    def __init__(
        self, states: _Array, targets: _Array, usual_law: _Array, layers: tuple[_Array, ...], /
    ) -> None: ...
    def chances(self, laws: _Array, loads: _Array, regimes: _Array, out: _Array, /) -> None:
        """Write the covered states' transition probabilities at the laws into `out` [B, S, A, K]."""

    def gradient(
        self,
        laws: _Array,
        loads: _Array,
        regimes: _Array,
        counts: _Array,
        layer_gradients: tuple[_Array, ...],
        /,
    ) -> _Array:
        """Differentiate the negative log-likelihood of the observed transitions `counts` [B, L, A, K].

        Add the gradient in the layers to `layer_gradients`, and return that in the logarithms of the loads.
        """
