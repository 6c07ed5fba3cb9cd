import numpy as np
import pytest

import mfrl
from mfrl.models import cybersecurity, epidemic, planning
from mfrl.problems.dynamics import dynamics_of
from mfrl.solvers.planning.adjoint import forward_backward
from reference import random_model


@pytest.mark.parametrize(
    ("dt", "discount", "costs"),
    [
        (0.2, 0.25, [0.10436327891861653, 0.20517455042150018, 0.001568922943680036, 0.1449328005198254]),
        (0.1, 0.5, [0.07747057321018103, 0.1511027493034368, 0.0017483972982981226, 0.10717742236611177]),
    ],
)
def test_the_cybersecurity_optimum(dt, discount, costs):
    model = cybersecurity(dt, discount)
    for start, cost in zip(model.starts, costs, strict=True):
        plan = mfrl.pontryagin(model, start)
        assert plan.converged
        assert "local" in repr(plan)
        assert plan.cost == pytest.approx(cost, rel=1e-6)
        assert mfrl.evaluate(model, plan.policy, start).mean == pytest.approx(plan.cost, rel=1e-12)


@pytest.mark.heavy
@pytest.mark.parametrize(("start", "cost"), [(0, 8.7419), (1, 29.1735), (2, 2.0989), (3, 51.9062)])
def test_the_epidemics_best_known_costs(start, cost):
    assert mfrl.pontryagin(epidemic(), epidemic().starts[start], 300, iterations=1).cost == pytest.approx(
        cost, rel=2e-3
    )


@pytest.mark.heavy
def test_at_a_kink_it_comes_near_and_says_that_it_has_not_converged():
    # Eight steps cost no more than the 50 whose exact optimum is known. L-BFGS-B alone stalls far above it.
    plan = mfrl.pontryagin(planning(), planning().starts[0], 8, iterations=4)
    assert plan.cost < 1.01 * 5.13041
    assert not plan.converged
    assert "not converged" in repr(plan)


@pytest.mark.parametrize("joint", [False, True])
def test_the_adjoint_gives_the_costs_derivatives(joint):
    model, rng = random_model(3, 3, joint=joint, horizon=4), np.random.default_rng(0)
    (kernels, other), (start, toward) = rng.dirichlet(np.ones(3), (2, 4, 3)), rng.dirichlet(np.ones(3), 2)

    def cost(step):
        moved = kernels + step * (other - kernels)
        return mfrl.evaluate(model, lambda mu, t: moved[t], start + step * (toward - start)).mean

    sweep = forward_backward(dynamics_of(model), start, kernels)
    slope = (sweep.weights[:, :, None] * sweep.hamiltonian * (other - kernels)).sum() + sweep.adjoint[0] @ (
        toward - start
    )
    assert slope == pytest.approx((cost(1e-5) - cost(-1e-5)) / 2e-5, rel=1e-6)


def test_it_finds_the_social_optimum_and_not_the_equilibrium():
    # Three roads cost c_a times their load. Selfish loads are ∝ 1 / c_a too, but for the tolls.
    slopes, tolls = np.array([1.0, 2, 4]), np.array([0.5, 0, 0])
    roads = mfrl.FiniteModel(
        1,
        3,
        lambda nu, z: np.ones((1, 3, 1)),
        lambda nu, z: tolls + slopes * nu,
        discount=0.5,
        interaction="joint",
    )
    margin = (1 + (tolls / (2 * slopes)).sum()) / (1 / (2 * slopes)).sum()
    np.testing.assert_allclose(
        mfrl.pontryagin(roads, [1], 3).kernels[0, 0], (margin - tolls) / (2 * slopes), atol=1e-4
    )


def test_noise_and_black_boxes_are_refused():
    with pytest.raises(ValueError, match="no common noise"):
        mfrl.pontryagin(epidemic(common_noise=True), [1, 0, 0])
    with pytest.raises(TypeError, match="FiniteModel"):
        mfrl.pontryagin(epidemic().population(5), [1, 0, 0])
