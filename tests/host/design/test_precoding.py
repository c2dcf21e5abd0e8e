import itertools

import numpy as np
import pytest
from scipy.io import loadmat

from fieldmesh.design import precoders
from fieldmesh.design.precoding import hexagonal_layout
from fieldmesh.design.precoding.distributed import metropolis
from fieldmesh.design.precoding.problem import PrecodingProblem, adjoint
from fieldmesh.design.precoding.transmitters import StepRule, Transmitters
from fieldmesh.errors import ArgumentError

LIMIT, NOISE = 1e-4, 5e-4
SMALL = hexagonal_layout(3, 2, seed=1).channels
CASES = ["small", "seven", "sparse"]


def audit(result, channels, power=1.0, limit=LIMIT, alpha=0.0, noise=NOISE, fronthaul=None):
    """Check every limit from the precoders alone, in plain loops, and return their objective."""
    count, users = channels.shape[:2]
    signal, leakage, penalty = np.zeros((count, users)), np.zeros((users, users)), 0.0
    for q, i in itertools.product(range(count), range(users)):
        beams = result.precoders[q, i]
        heard = [np.linalg.norm(channel @ beams) ** 2 for channel in channels[q]]
        signal[q, i], heard[i] = heard[i], 0.0
        leakage[i] += heard
        penalty += alpha * np.abs(beams @ beams.conj().T).sum()
    assert leakage.max() <= limit
    assert ([np.linalg.norm(own) ** 2 for own in result.precoders] <= np.broadcast_to(power, count)).all()
    if fronthaul is not None:
        assert (np.log2(1 + signal / (noise + leakage.sum(axis=0))).sum(axis=1) <= fronthaul).all()
    objective = signal.sum() - penalty
    assert result.objective == pytest.approx(objective, rel=1e-9)
    assert objective <= result.upper_bound * (1 + 1e-9)
    return objective


@pytest.fixture
def fraction_of_optimum(shared):
    def solve(name, **options):
        case = np.load(shared(f"cases/precoding-{name}.npz"))
        arguments = [case[key] for key in ("channels", "power", "leakage_limit", "alpha")]
        result = precoders(*arguments, graph=case["graph"], **options)
        assert (result.history.upper_bound >= case["optimum"] * (1 - 2e-6)).all()
        assert case["optimum"] * (1 - 2e-6) <= result.upper_bound <= case["optimum"] * 1.003
        return audit(result, *arguments) / case["optimum"]

    return solve


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(("method", "least"), [("central", 0.995), ("distributed", 0.99)])
def test_reference_cases(fraction_of_optimum, name, method, least):
    assert fraction_of_optimum(name, method=method) >= least


@pytest.mark.parametrize("name", CASES)
def test_equal_shares(fraction_of_optimum, name):
    assert fraction_of_optimum(name, method="distributed", shares="equal", max_steps=800) >= 0.98


@pytest.mark.parametrize(
    ("name", "options", "least"),
    [
        ("sparse", {"streams": 2}, 0.99999),
        ("sparse", {"recovery": "randomisation"}, 0.98),
        ("small", {"recovery": "randomisation", "streams": 3}, 0.999),
        ("small", {"method": "cvxpy"}, 0.9999),
        ("small", {"method": "distributed", "step": "linear", "max_steps": 1000}, 0.98),
        ("sparse", {"method": "distributed", "exchanges": 4, "streams": 2}, 0.99),
    ],
)
def test_variants(fraction_of_optimum, name, options, least):
    assert fraction_of_optimum(name, **options) >= least


@pytest.mark.parametrize("antennas", [1, 3])
def test_central_agrees_with_cvxpy_on_uneven_budgets(antennas):
    channels, power = SMALL[:, :4, :, :antennas], [0.2, 0.0, 3.0]
    values = [
        audit(precoders(channels, power, LIMIT, 5e-5, method, streams=antennas), channels, power, alpha=5e-5)
        for method in ("central", "cvxpy")
    ]
    assert values[0] == pytest.approx(values[1], rel=1e-4)


@pytest.mark.parametrize("method", ["central", "distributed"])
@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e3])
def test_one_user_gets_each_strongest_mode(method, scale):
    channels = scale * SMALL[:, :1]
    best = sum(2.0 * np.linalg.norm(channel, 2) ** 2 for channel in channels[:, 0])
    assert audit(precoders(channels, 2.0, LIMIT, method=method), channels, 2.0) >= 0.997 * best


@pytest.mark.parametrize("scale", [0.03, 30.0])
@pytest.mark.parametrize("users", [3, 6])
def test_distributed_needs_no_tuning_to_the_channels_strength(scale, users):
    channels = scale * SMALL[:, :users]
    result = precoders(channels, 1.0, LIMIT, method="distributed", graph=np.eye(3, k=1) + np.eye(3, k=-1))
    assert audit(result, channels) >= 0.99 * precoders(channels, 1.0, LIMIT).upper_bound


def test_alpha_switches_links_off_and_leaves_users_unserved():
    results = [precoders(SMALL, 1.0, LIMIT, alpha) for alpha in (0.0, 1e-3, 1.0)]
    links = [np.abs(result.precoders).any(axis=(2, 3)).sum() for result in results]
    assert links[0] > links[1] > links[2] == 0
    assert list(results[2].unserved) == list(range(6))
    assert results[2].gap == 0


def test_a_user_far_weaker_than_the_rest_is_still_served_by_its_own_transmitter():
    result = precoders(np.diag([1.0, 5e-3]).reshape(2, 2, 1, 1), 1.0, 10.0)
    assert result.serving.tolist() == [[True, False], [False, True]]


@pytest.mark.parametrize("scale", [1.0, 1e3])
def test_single_precision_keeps_the_limits_even_with_deep_nulls(scale):
    channels = scale * SMALL[:, :2]
    result = precoders(channels, 1.0, LIMIT, single_precision=True)
    assert np.array_equal(result.precoders, result.precoders.astype(np.complex64))
    assert audit(result, channels) > 0.995 * result.upper_bound


def test_figures_of_a_network_small_enough_to_work_by_hand():
    # Transmitter 0 reaches user 0 with gain 4 and user 1 with gain 1. It is worth more on user 0 until
    # that leaks 0.5 onto user 1; then on user 1, until 0.125 of power leaks 0.5 onto user 0.
    result = precoders(np.array([2.0, 1.0]).reshape(1, 2, 1, 1), 1.0, 0.5, noise=0.5)
    assert result.signal[0] == pytest.approx([2.0, 0.125], rel=1e-4)
    assert result.power == pytest.approx([0.625], rel=1e-4)
    assert result.sinr == pytest.approx([2.0, 0.125], rel=1e-4)
    assert result.rate == pytest.approx(np.log2([3.0, 1.125]), rel=1e-4)
    assert result.fronthaul == pytest.approx([np.log2(3.0 * 1.125)], rel=1e-4)


@pytest.mark.parametrize("method", ["central", "distributed", "cvxpy"])
def test_a_run_cut_short_still_meets_the_limits_and_admits_its_gap(method):
    result = precoders(SMALL, 1.0, LIMIT, method=method, noise=NOISE, fronthaul=1.0, max_steps=1)
    audit(result, SMALL, fronthaul=1.0)
    assert not result.converged
    assert result.gap > 0.01


@pytest.mark.parametrize("method", ["central", "distributed", "cvxpy"])
def test_fronthaul_caps_a_single_link_at_its_capacity(method):
    channels = SMALL[:1, :1] * 10
    result = precoders(channels, 1.0, LIMIT, method=method, noise=NOISE, fronthaul=2.0)
    assert audit(result, channels, fronthaul=2.0) == pytest.approx(NOISE * (2**2 - 1), rel=5e-3)


@pytest.mark.parametrize("fronthaul", [1.0, [2.0, 0.5, 3.0]])
def test_limited_fronthaul(fronthaul):
    def solve(**options):
        result = precoders(SMALL, 1.0, LIMIT, noise=NOISE, fronthaul=fronthaul, **options)
        return audit(result, SMALL, fronthaul=fronthaul)

    central = solve()
    assert central >= 0.99 * solve(method="cvxpy", max_steps=12)
    assert solve(method="distributed") >= 0.97 * central
    assert 0.3 * central < solve(method="distributed", interference="frozen", max_steps=400) < central
    assert solve(recovery="randomisation", streams=2, samples=20) > 0.8 * central


@pytest.mark.parametrize("capacity_nats", [None, 0.7])
def test_separate_transmitters_that_only_swap_messages_give_the_same_steps(capacity_nats):
    def problem(channels):
        count = len(channels)
        capacity = None if capacity_nats is None else np.full(count, capacity_nats)
        return PrecodingProblem(
            adjoint(channels) @ channels / LIMIT, np.full(count, 0.5), np.full(6, 5.0), capacity
        )

    together = Transmitters(problem(SMALL), 3, StepRule())
    apart = [Transmitters(problem(SMALL[q : q + 1]), 3, StepRule()) for q in range(3)]
    line = metropolis(np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]], dtype=bool))
    for _ in range(40):
        together.hear(np.tensordot(line, together.step(), axes=1))
        left, middle, right = (transmitter.step() for transmitter in apart)
        apart[0].hear((2 * left + middle) / 3)
        apart[1].hear((left + middle + right) / 3)
        apart[2].hear((middle + 2 * right) / 3)
    assert np.abs(together.local.covariances).max() > 0.01
    for q, transmitter in enumerate(apart):
        assert transmitter.local.covariances[0] == pytest.approx(together.local.covariances[q], abs=1e-8)
    assert together.shares.sum(axis=0) == pytest.approx(1 - np.eye(6))


def test_many_exchanges_on_a_line_equal_one_on_the_full_graph():
    def history(**options):
        return precoders(SMALL, 1.0, LIMIT, method="distributed", max_steps=40, **options).history.objective

    line = np.eye(3, k=1) + np.eye(3, k=-1)
    assert history(graph=line, exchanges=60) == pytest.approx(history(), rel=1e-6)
    assert history(graph=line) != pytest.approx(history(), rel=1e-6)


def test_saved_files_hold_the_precoders(tmp_path):
    result = precoders(SMALL, 1.0, LIMIT, noise=NOISE)
    for suffix in ("npz", "mat", "csv", "h"):
        result.save(tmp_path / f"beams.{suffix}")
    assert np.array_equal(np.load(tmp_path / "beams.npz")["precoders"], result.precoders)
    assert np.array_equal(loadmat(tmp_path / "beams.mat")["precoders"], result.precoders)
    assert "beams_precoders[3][6][4][1][2]" in (tmp_path / "beams.h").read_text()
    assert (tmp_path / "beams.csv").read_text().count("\nprecoders,") == result.precoders.size


def test_hexagonal_layout():
    layout = hexagonal_layout(19, 2, 8, 8, shadowing_db=0.0)
    spacing = np.linalg.norm(layout.sites[:, None] - layout.sites, axis=2)
    assert np.isclose(spacing, 2.0).sum() == 2 * 42  # the edges of a hexagonal patch of two rings
    distances = np.linalg.norm(layout.sites[:, None] - layout.users, axis=2)
    home = distances[np.arange(38) // 2, np.arange(38)]
    assert ((home >= 0.8) & (home <= 1.0)).all()
    fading = np.abs(layout.channels) ** 2 / (3e-4 * distances**-3.76)[..., None, None]
    assert fading.mean() == pytest.approx(1.0, rel=0.03)
    assert layout.nearest(3).sum(axis=1).min() >= 3
    assert np.allclose(spacing[layout.nearest(3)], 2.0)


@pytest.mark.parametrize(
    ("named", "change"),
    [
        ("channels", {"channels": SMALL[0]}),
        ("channels", {"channels": SMALL * np.nan}),
        ("power", {"power": [1, 1]}),
        ("power", {"power": [1, -1, 1]}),
        ("leakage_limit", {"leakage_limit": 0}),
        ("leakage_limit", {"leakage_limit": 1e-320}),
        ("alpha", {"alpha": -1}),
        ("method", {"method": "centrall"}),
        ("graph", {"graph": np.eye(2)}),
        ("graph", {"graph": np.eye(3, k=1)}),
        ("graph", {"graph": np.eye(3), "method": "distributed"}),
        ("streams", {"streams": 5}),
        ("streams", {"streams": 1.5}),
        ("noise", {"fronthaul": 2}),
        ("fronthaul", {"fronthaul": 0, "noise": 1}),
        ("step", {"fronthaul": 2, "noise": 1, "method": "distributed", "step": "linear"}),
        ("exchanges", {"exchanges": 0}),
        ("tolerance", {"tolerance": 2}),
    ],
)
def test_errors_name_the_argument(named, change):
    with pytest.raises(ArgumentError, match=f"^{named}"):
        precoders(**{"channels": SMALL, "power": 1.0, "leakage_limit": LIMIT} | change)


@pytest.mark.parametrize("method", ["central", "cvxpy"])
@pytest.mark.parametrize("limit", [1e-4, 1e-13, 1e-16])
def test_real_path_losses_give_the_optimum_of_a_closed_form(method, limit):
    # One transmitter, two users. The best beam for user 0 leaks just the limit onto user 1, if it must.
    channels = 1e-6 * np.array([[3.0, 4.0], [1.0, 0.0]]).reshape(1, 2, 1, 2)
    leaking = min(limit / 1e-12, 20 * 9 / 25)  # the power on the antenna that user 1 hears
    best = 1e-12 * (3 * leaking**0.5 + 4 * (20 - leaking) ** 0.5) ** 2
    result = precoders(channels, 20.0, limit, method=method)
    assert result.converged
    assert result.objective == pytest.approx(best, rel=1e-4, abs=0)
