import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.optimize import minimize

from fieldmesh.design import collaboration_weights
from fieldmesh.design.collaboration import admm, fit_sensor_model, penalty
from fieldmesh.design.collaboration.problem import CollaborationProblem, checked_model
from fieldmesh.errors import ArgumentError


def network(seed=0, sensors=5, senders=4, times=3, changing=False, lowest_gain=0.1, **changes):
    rng = np.random.default_rng(seed)
    shape = (times, senders, sensors) if changing else (senders, sensors)
    steps = np.arange(times)
    return {
        "adjacency": (rng.random(shape) < 0.3) | np.eye(senders, sensors, dtype=bool),
        "observation_gains": rng.uniform(lowest_gain, 1, (times, sensors)),
        "channel_gains": rng.uniform(lowest_gain, 1, (times, senders)),
        "prior": np.exp(-0.5 * abs(steps[:, None] - steps)),
        "sensor_noise": 1.0,
        "channel_noise": 1.0,
        "energy": np.full(senders, 0.25),
    } | changes


def papers_score(case, weights):
    """The error covariance (6), the estimator (6) and the energy (4), with the paper's block matrices."""
    gains, prior = case["observation_gains"], case["prior"]
    times, sensors = gains.shape
    noise = np.diag(np.broadcast_to(case["sensor_noise"], sensors))
    d_w = block_diag(*(g @ w for g, w in zip(case["channel_gains"], weights, strict=True)))
    observed = d_w @ block_diag(*gains[:, :, None])
    d_nu = d_w @ np.kron(np.eye(times), noise) @ d_w.T + np.diag(
        np.broadcast_to(case["channel_noise"], times)
    )
    estimator = prior @ observed.T @ np.linalg.pinv(observed @ prior @ observed.T + d_nu)
    energy = sum(
        np.diag(w @ (prior[k, k] * np.outer(gains[k], gains[k]) + noise) @ w.T) for k, w in enumerate(weights)
    )
    return np.trace(prior - estimator @ observed @ prior), estimator, energy


def assert_sound(case, result):
    distortion, estimator, energy = papers_score(case, result.weights)
    assert result.distortion == pytest.approx(distortion, rel=1e-8)
    np.testing.assert_allclose(result.estimator, estimator, atol=1e-7 * abs(estimator).max())
    np.testing.assert_allclose(result.energy_used, energy, rtol=1e-9)
    assert (energy <= case["energy"]).all()
    assert not (result.weights * (1 - case["adjacency"])).any()


@pytest.mark.parametrize("name", ["small", "relays", "large"])
def test_default_reaches_the_reference_optimum_and_proves_it(shared, name):
    case = dict(np.load(shared(f"cases/collaboration-{name}.npz")))
    best = case.pop("best_distortion")
    result = collaboration_weights(**case)
    assert_sound(case, result)
    assert result.distortion == pytest.approx(best, rel=1e-6)
    assert best * (1 - 1e-6) < result.lower_bound <= best * (1 + 1e-9)


@pytest.mark.parametrize("seed", range(8))
def test_default_agrees_with_the_convex_form(seed):
    rng = np.random.default_rng(seed)
    case = network(seed, 9, 6, 4, changing=seed % 2, lowest_gain=-1)
    scales = rng.uniform(0.5, 2, 4)
    case["prior"] *= np.outer(scales, scales)
    case["sensor_noise"], case["channel_noise"] = rng.uniform(0.1, 2, 9), rng.uniform(0.1, 2, 4)
    case["energy"] = 10 ** (seed / 2 - 2) * rng.uniform(0.1, 1, 6) * (np.arange(6) != seed)
    fast, convex = collaboration_weights(**case), collaboration_weights(**case, method="convex")
    assert_sound(case, fast)
    assert_sound(case, convex)
    assert fast.distortion == pytest.approx(convex.distortion, rel=1e-5)
    assert fast.gap < 1e-6
    # A search cut short has a weaker bound, but never a false one.
    assert collaboration_weights(**case, tolerance=0.5).lower_bound <= convex.distortion


@pytest.mark.parametrize("constant", [False, True])
@pytest.mark.parametrize("method", ["ccp", "penalty-ccp", "admm"])
def test_the_papers_methods_come_close_and_say_how_close(method, constant):
    case = network(sensors=4, senders=3, times=2, changing=True)
    result = collaboration_weights(**case, method=method, constant=constant)
    best = collaboration_weights(**case, constant=constant).distortion
    assert_sound(case, result)
    assert len(result.history) > 1
    assert 0 < result.gap < 5e-3
    assert result.gap == pytest.approx(1 - best / result.distortion, abs=1e-6)


@pytest.mark.parametrize("constant", [False, True])
def test_admm_solves_the_same_program_as_cvxpy(constant):
    problem = CollaborationProblem(checked_model(**network(1, 4, 3, 2, changing=True)), constant)
    lifted, anchor = penalty.Lifted(problem), problem.random_start(0)
    weights, objective = admm.Admm(lifted, tolerance=1e-6)(anchor, 0.5)
    expected_weights, expected_objective = penalty.cvxpy_step(lifted)(anchor, 0.5)
    assert objective == pytest.approx(expected_objective, rel=1e-4)
    np.testing.assert_allclose(weights, expected_weights, atol=1e-3)


def test_ccp_stays_close_when_the_signal_is_far_above_the_noise():
    case = network(sensor_noise=0.01, channel_noise=0.01, energy=np.full(4, 10.0), prior=np.eye(3))
    assert collaboration_weights(**case, method="ccp").gap < 1e-2


@pytest.mark.parametrize("energy", [0.25, 30.0])
def test_constant_weights_match_a_general_optimiser(energy):
    case = network(2, energy=np.full(4, energy))
    result = collaboration_weights(**case, constant=True)
    assert_sound(case, result)
    assert (result.weights == result.weights[0]).all()

    def score(values):
        weights = np.zeros((3, 4, 5))
        weights[:, case["adjacency"]] = values
        return papers_score(case, weights)

    limits = {"type": "ineq", "fun": lambda values: 1 - score(values)[2] / energy}
    start = np.full(case["adjacency"].sum(), 0.1)
    found = minimize(lambda values: score(values)[0], start, constraints=limits, method="SLSQP", tol=1e-11)
    assert result.distortion == pytest.approx(found.fun, rel=1e-5)
    assert collaboration_weights(**case).lower_bound <= result.lower_bound <= found.fun * (1 + 1e-8)


def test_one_sensor_has_a_closed_form():
    gain, channel, variance, noise, channel_noise, energy = 0.7, 0.4, 2.0, 0.3, 0.5, 1.5
    result = collaboration_weights([[1]], [[gain]], [[channel]], [[variance]], noise, channel_noise, energy)
    power = channel**2 * energy / (variance * gain**2 + noise)
    assert result.distortion == pytest.approx(
        1 / (1 / variance + power * gain**2 / (power * noise + channel_noise))
    )


def test_exact_packets_lose_nothing_against_the_raw_readings():
    case = network(channel_noise=0.0)
    result = collaboration_weights(**case)
    assert_sound(case, result)
    information = (case["observation_gains"][:, case["adjacency"].any(axis=0)] ** 2).sum(axis=1)
    raw = np.trace(np.linalg.inv(np.linalg.inv(case["prior"]) + np.diag(information)))
    assert result.distortion == pytest.approx(raw)
    assert_sound(case, collaboration_weights(**case, constant=True))


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_do_not_matter(unit):
    case = network()
    scaled = case | {
        name: case[name] * unit**2 for name in ("prior", "sensor_noise", "channel_noise", "energy")
    }
    np.testing.assert_allclose(
        collaboration_weights(**scaled).weights, collaboration_weights(**case).weights, atol=1e-6
    )


@pytest.mark.parametrize("method", ["fast", "convex", "ccp", "admm"])
def test_without_energy_the_prior_is_all_there_is(method):
    result = collaboration_weights(**network(energy=0), method=method)
    assert not result.weights.any()
    assert (result.distortion, result.gap) == (3, 0)


@pytest.mark.parametrize("method", ["fast", "convex", "ccp"])
def test_a_time_with_no_links_is_estimated_from_the_others(method):
    case = network(changing=True)
    case["adjacency"][1] = False
    result = collaboration_weights(**case, method=method)
    assert_sound(case, result)
    assert result.error_covariance[1, 1] < 0.9
    assert result.gap < 5e-3


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("adjacency", np.ones((4, 6))),
        ("adjacency", np.ones((2, 4, 5))),
        ("adjacency", np.full((4, 5), 0.5)),
        ("adjacency", [[1, 0], [1]]),
        ("observation_gains", np.ones((5, 3))),
        ("observation_gains", np.full((3, 5), np.nan)),
        ("observation_gains", np.full((3, 5), 1j)),
        ("channel_gains", np.ones((3, 5))),
        ("channel_gains", None),
        ("prior", np.ones((3, 3))),
        ("prior", -np.eye(3)),
        ("prior", np.triu(np.ones((3, 3)))),
        ("prior", np.eye(4)),
        ("sensor_noise", 0),
        ("sensor_noise", "loud"),
        ("channel_noise", -1),
        ("channel_noise", [0, 1, 1]),
        ("energy", [1, 1, -1, 1]),
        ("energy", [1, 1]),
        ("energy", np.inf),
        ("method", "fastest"),
        ("tolerance", 0),
        ("seed", -1),
    ],
)
def test_a_bad_argument_is_named(name, value):
    with pytest.raises(ArgumentError, match=name):
        collaboration_weights(**network() | {name: value})


@pytest.mark.parametrize(
    ("case", "reason"),
    [
        (network(method="convex", constant=True), "not convex"),
        (network(method="ccp", channel_noise=0), "channel_noise above zero"),
        (network(0, 60, 60, method="admm"), "variables"),
    ],
)
def test_a_method_refuses_what_it_cannot_do(case, reason):
    with pytest.raises(ArgumentError, match=reason):
        collaboration_weights(**case)


def test_a_forgotten_diagonal_is_pointed_out():
    with pytest.warns(UserWarning, match="diagonal"):
        collaboration_weights(**network(adjacency=1 - np.eye(4, 5)))


def test_a_result_saves_itself(tmp_path):
    result = collaboration_weights(**network())
    result.save(tmp_path / "weights.npz")
    with np.load(tmp_path / "weights.npz") as saved:
        np.testing.assert_array_equal(saved["weights"], result.weights)
        assert saved["lower_bound"] == result.lower_bound


def test_fitting_recovers_the_model_behind_generated_readings():
    rng = np.random.default_rng(0)
    gains, noise = np.array([0.5, 1.5, 1.2, -0.8, 1.0]), np.array([0.3, 1.0, 0.1, 2.0, 0.5])
    theta = np.zeros(8000)
    for row in range(1, len(theta)):
        theta[row] = 0.8 * theta[row - 1] + rng.normal(0, 2 * 0.6)
    readings = np.arange(20, 25) + np.outer(theta, gains) + rng.normal(size=(len(theta), 5)) * noise**0.5
    readings[rng.random(readings.shape) < 0.2] = np.nan
    empty, stuck = np.full(len(theta), np.nan), np.full(len(theta), 21.3)
    model = fit_sensor_model(np.column_stack([readings, empty, stuck]))
    np.testing.assert_allclose(model.gains, [*gains, 0, 0], atol=0.03)
    np.testing.assert_allclose(model.sensor_noise[:5], noise, rtol=0.15)
    np.testing.assert_allclose(model.offsets[:5], np.arange(20, 25) + gains * theta.mean(), atol=0.05)
    np.testing.assert_allclose(model.prior(3)[0], [4, 3.2, 2.56], rtol=0.1)
    assert model.correlation == pytest.approx(0.8, abs=0.02)


@pytest.mark.parametrize("readings", [np.ones((50, 3)), np.eye(3), np.arange(50.0), [["a"]], [[np.inf] * 3]])
def test_fitting_refuses_readings_that_cannot_show_a_model(readings):
    with pytest.raises(ArgumentError, match="readings"):
        fit_sensor_model(readings)
