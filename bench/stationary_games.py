"""`stationary_equilibrium` on random games that are not monotone, and on the games of bench-mfg-suite.

    python bench/stationary_games.py random         takes about a minute
    python bench/stationary_games.py suite [GAME]   needs the extra `bench`, and takes about twenty minutes

The suite scores a policy in its own way. It moves the law 50 steps on under the policy, and compares 99 steps of the
policy with the best response at the law that results. That law need not be stationary. So beside that score, the table
has the *drift*: the sum of the absolute changes of that law in one more step.

The suite's methods run with its default settings and 150 iterations. Their score is the best of any iteration. Their
seconds include JAX's compilation, and so do ours.
"""

import contextlib
import io
import logging
import sys
import time
import warnings

import numpy as np

import mfrl

RANDOM_GAMES = {
    "costs depend on the law": {},
    "four times as strongly": {"strength": 100},
    "so do transitions": {"strength": 10, "moves_depend": True},
    "the average cost": {"discount": "average"},
    "the joint law, 10 states": {"n_states": 10, "interaction": "joint"},
}
SUITE_GAMES = [
    "no_interaction_game",
    "contraction_game",
    "lasry_lions_chain",
    "multiple_equilibria",
    "rock_paper_scissors",
    "four_rooms_obstacles",
    "sis_epidemic",
    "kinetic_congestion",
    "mf_garnet",
]
SUITE_METHODS = {
    "fictitious play": ["algorithm=damped_fixed_point"],
    "damped fixed point": ["algorithm=damped_fixed_point", "algorithm.dampedfp.lambda_schedule=damped"],
    "fixed point": ["algorithm=damped_fixed_point", "algorithm.dampedfp.lambda_schedule=pure"],
    "mirror descent": ["algorithm=omd"],
    "policy iteration": ["algorithm=pi"],
    "smooth policy iteration": ["algorithm=pi", "algorithm.pi.variant=smooth_policy_iteration"],
    "Boltzmann policy iteration": ["algorithm=pi", "algorithm.pi.variant=boltzmann_policy_iteration"],
    "particle swarm": ["algorithm=pso"],
}
# Of states · actions · noises. On a larger game, the swarm's 200 particles take too long.
MOST_SWARM_WORK = 5000


def random_game(seed, n_states=25, strength=25, moves_depend=False, discount=0.9, interaction="states"):
    """Each cost, and perhaps each transition's logit, has a normal random slope in each entry of the law."""
    rng = np.random.default_rng(seed)
    moves = rng.dirichlet(np.full(n_states, 0.05), (n_states, 4))
    costs = rng.normal(size=(n_states, 4))
    width = costs.size if interaction == "joint" else n_states
    cost_slopes = strength * rng.normal(size=(width, *costs.shape))
    move_slopes = strength * rng.normal(size=(width, *moves.shape))

    def transition(law, z):
        odds = moves * np.exp(np.tensordot(law.reshape(len(law), -1), move_slopes, 1))
        return odds / odds.sum(axis=-1, keepdims=True)

    def cost(law, z):
        return costs + np.tensordot(law.reshape(len(law), -1), cost_slopes, 1)

    options = {"discount": discount, "interaction": interaction}
    return mfrl.FiniteModel(n_states, 4, transition if moves_depend else moves, cost, **options)


def random_games():
    print("| Games | Converged, of 100 | Median seconds | Most seconds |\n|---|--:|--:|--:|")
    for name, options in RANDOM_GAMES.items():
        converged, seconds = 0, []
        for seed in range(1000, 1100):
            game = random_game(seed, **options)
            began = time.perf_counter()
            converged += mfrl.stationary_equilibrium(game).converged
            seconds.append(time.perf_counter() - began)
        print(f"| {name} | {converged} | {np.median(seconds):.2f} | {max(seconds):.1f} |", flush=True)


def as_model(spec):
    """Return one of the suite's games as a model. Its next state is a function of a noise with finitely many values."""
    import jax
    from benchmfg.envs import mfg_model_class_jit as suite

    game = spec.environment
    rewards_at = jax.jit(lambda mu: suite._reward_matrix(mu, spec))
    next_states_at = jax.jit(lambda mu: suite._transition_tensor(mu, spec))
    shape = (game.N_states, game.N_actions, game.N_states)
    row_starts = game.N_states * np.arange(game.N_states * game.N_actions).reshape(*shape[:2], 1)

    def transition(mu, z):
        entries = row_starts + np.asarray(next_states_at(mu))
        chances = np.broadcast_to(game.noise_prob, entries.shape)
        return np.bincount(entries.ravel(), chances.ravel(), np.prod(shape)).reshape(shape)

    def cost(mu, z):
        return -np.asarray(rewards_at(mu), float)

    options = {"discount": game.gamma, "batched": False, "starts": game.stationary_mean_field}
    return mfrl.FiniteModel(*shape[:2], transition, cost, **options)


def suite_games(names):
    import jax

    jax.config.update("jax_enable_x64", True)
    from benchmfg import api
    from benchmfg.envs import mfg_model_class_jit as suite
    from benchmfg.utility.create_solver import get_env_spec

    logging.disable(logging.INFO)
    print("| Game | Converged | Its score of mfrl | Drift | Seconds | Its best method | Score | Seconds |")
    print("|---|---|--:|--:|--:|---|--:|--:|")
    for name in names:
        config = api.load_config([f"environment={name}"])
        game, _ = api.make_environment(config)
        spec = get_env_spec(game, config.environment.name)
        began = time.perf_counter()
        model = as_model(spec)
        found = mfrl.stationary_equilibrium(model)
        seconds = time.perf_counter() - began
        score = float(suite.exploitability_jax(found.kernel, spec, found.law))
        law = np.asarray(suite.mean_field_by_transition_kernel_multi_jax(found.kernel, spec, 50, found.law))
        drift = np.abs(model.step(law, found.kernel) - law).sum()

        rivals = []
        for method, overrides in SUITE_METHODS.items() if "--alone" not in sys.argv else ():
            if (
                method == "particle swarm"
                and game.N_states * game.N_actions * game.N_noises > MOST_SWARM_WORK
            ):
                continue
            began = time.perf_counter()
            with contextlib.redirect_stderr(io.StringIO()), contextlib.redirect_stdout(io.StringIO()):
                scores = api.make_solver([f"environment={name}", *overrides]).eval()[2]
            rivals.append((max(float(np.min(scores)), 0), time.perf_counter() - began, method))
        best, its_seconds, method = min(rivals, default=(np.nan, np.nan, ""))
        ours = f"{'yes' if found.converged else 'no'} | {max(score, 0):.1g} | {drift:.1g} | {seconds:.1f}"
        print(f"| {name} | {ours} | {method} | {best:.1g} | {its_seconds:.1f} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)  # The tables say what has not converged.
    if sys.argv[1:2] == ["suite"]:
        suite_games([name for name in sys.argv[2:] if name != "--alone"] or SUITE_GAMES)
    else:
        random_games()
