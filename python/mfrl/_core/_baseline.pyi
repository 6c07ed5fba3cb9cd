from typing import Any

from numpy.typing import ArrayLike, NDArray

_Array = NDArray[Any]

compiler: str

def set_thread_count(count: int, /) -> None: ...
def thread_count() -> int: ...
def are_exact_laws(rows: _Array, /) -> bool: ...
def euler_step(rates: _Array, states: int, actions: int, dt: float, slack: float, out: _Array, /) -> bool: ...

class Grid:
    def __init__(self, states: int, resolution: int, /) -> None: ...
    def points(self, ranks: _Array, /) -> _Array: ...
    def nearest(self, laws: _Array, /) -> _Array: ...
    def barycentric(self, laws: _Array, /) -> tuple[_Array, _Array]: ...
    def read(self, values: _Array, layers: _Array, laws: _Array, use_nearest: bool, /) -> _Array: ...

def joint_laws(points: _Array, kernels: _Array, first: int, count: int, /) -> _Array: ...

class Table:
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
        self, grid: Grid, first: int, joint: _Array, transition: _Array, cost: _Array, /
    ) -> None: ...
    def fill_from_state_laws(
        self, grid: Grid, first: int, laws: _Array, rows: _Array, transition: _Array, cost: _Array, /
    ) -> None: ...
    def bellman_update(self, discount: float, next_values: _Array, q: _Array, /) -> tuple[_Array, _Array]: ...
    def evaluate_controls(
        self, discount: float, best: _Array, goal: float, floor: float, values: _Array, /
    ) -> None: ...

class QLearner:
    def __init__(
        self,
        q: _Array,
        visits: _Array,
        values: _Array,
        best: _Array,
        runners_up: _Array,
        horizon: int,
        discount: float,
        rate_exponent: float,
        rate: tuple[float, float],
        epsilon: tuple[float, float],
        key: int,
        /,
    ) -> None: ...
    def sync_full(self, table: Table, first: int, count: int, /) -> None: ...
    def sync_sampled(self, table: Table, greedy_only: bool, first: int, count: int, /) -> None: ...
    def async_trajectory(self, table: Table, length: int, first: int, count: int, /) -> None: ...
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
    ) -> _Array: ...

def split_counts(counts: _Array, chances: _Array, key: int, /) -> _Array: ...
def move_counts(counts: _Array, transition: _Array, key: int, /) -> _Array: ...
def nearest_counts(laws: _Array, agents: int, /) -> _Array: ...
def fit_equation(a: object, q: object, b: object, r: object, /) -> bool: ...
def solve_riccati(a: ArrayLike, b: ArrayLike, q: ArrayLike, r: ArrayLike, /) -> _Array: ...
def solve_lyapunov(a: ArrayLike, q: ArrayLike, /) -> _Array: ...
def is_stable(a: _Array, /) -> bool: ...

class LQSystem:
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
    def sample_costs(
        self, gains: _Array, episodes: int, horizon: int, agents: int, key: int, /
    ) -> _Array: ...
    def sample_paths(
        self, gains: _Array, horizon: int, agents: int, key: int, /
    ) -> tuple[_Array, _Array]: ...

def bin_particles(edges: _Array, counts: _Array, particles: _Array, /) -> tuple[_Array, _Array]: ...
def draw_actions(bins: _Array, kernels: _Array, key: int, /) -> tuple[_Array, _Array]: ...

class Architecture:
    def __init__(self, sizes: list[int], activation: int, /) -> None: ...
    def predict(self, parameters: _Array, inputs: _Array, /) -> _Array: ...

class ActorCritic:
    def __init__(
        self,
        actor: Architecture,
        critic: Architecture,
        actor_parameters: _Array,
        critic_parameters: list[_Array],
        states: int,
        actions: int,
        batch: int,
        joint: bool,
        input_gain: float,
        target_rate: float,
        logit_penalty: float,
        contrast: float,
        actor_every: int,
        /,
    ) -> None: ...
    def update(
        self, buffer: _Array, rows: _Array, first: int, actor_rate: float, critic_rate: float, /
    ) -> list[float]: ...
