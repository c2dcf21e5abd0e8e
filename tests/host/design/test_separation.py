"""The mathematics of separation, against the printed recursions written out entry by entry."""

import numpy as np
import pytest
from scipy import sparse
from sklearn.decomposition import FastICA

from fieldmesh.design.separation import blocks, clip, consensus, online, scores
from support.mixtures import MIXING, bursts, mixed, sir_db, speech

RING = np.array([[abs(i - j) in (1, 4) for j in range(5)] for i in range(5)])


def unit_rows(w):
    return w / np.linalg.norm(w, axis=1, keepdims=True)


def plain_natural_gradient(b, outputs):
    """Whitening, a trial of each pair's sum and difference, and fixed steps."""
    power, vectors = np.linalg.eigh(np.cov(b))
    w = (vectors / np.sqrt(power)).T[::-1][:outputs].copy()

    def plainness(rows):
        return (np.abs(rows @ b).mean(axis=1) / (rows @ b).std(axis=1)).sum()

    for count in range(600):
        for pair in map(list, zip(*np.triu_indices(outputs, 1), strict=True)) if count in (0, 10) else ():
            turned = np.array([[1, 1], [1, -1]]) / 2**0.5 @ w[pair]
            w[pair] = min(w[pair], turned, key=plainness)
        y = w @ b
        w += 0.3 * (np.eye(outputs) - y / (1 + np.abs(y)) @ y.T / b.shape[1]) @ w
    return w


@pytest.mark.parametrize("mixing", [MIXING, np.random.default_rng(1).normal(size=(5, 3))])
def test_both_solvers_end_where_the_plain_natural_gradient_does(mixing):
    count = mixing.shape[1]
    b = clip.as_sent(mixed(bursts(count, 1500), mixing), 16)
    # Each signal over what a regression on the others leaves of it, if all had 1% more noise.
    scales = np.sqrt(np.linalg.inv(np.cov(b) + 0.01 * np.diag(b.var(axis=1, ddof=1))).diagonal())
    levelled = b * scales[:, None]
    expected = unit_rows(plain_natural_gradient(levelled, count) * scales)
    solution = clip.solve(b, count)
    assert solution.determined
    for found in (solution.weights, unit_rows(clip.most_likely(levelled, count) * scales)):
        assert np.abs(expected @ found.T).max(axis=1) == pytest.approx(1, abs=1e-7)


def test_every_pair_of_speakers_separates_about_as_well_as_by_fastica(shared):
    speakers, ours, theirs = speech(shared("data/speech")), [], []
    for pair in map(list, zip(*np.triu_indices(6, 1), strict=True)):
        b = mixed(speakers[pair][:, clip.instants(96_000, 2200)], seed=pair[1])
        ours.append(sir_db(clip.solve(clip.as_sent(b, 8), 2).weights))
        theirs.append(sir_db(FastICA(2, random_state=0).fit(b.T).components_))
    assert min(ours) >= 28
    assert np.median(ours) > np.median(theirs) - 3


def test_flat_sources_separate_beside_peaked_ones():
    time = np.arange(20_000)
    sources = np.array([2**0.5 * np.sin(time / 10 * np.pi), np.sign(np.sin(time / 13)), bursts(1, 20_000)[0]])
    mixing = np.random.default_rng(1).normal(size=(5, 3))
    solution = clip.solve(clip.as_sent(mixed(sources, mixing)[:, clip.instants(20_000, 2000)], 8), 3)
    assert solution.determined
    assert sir_db(solution.weights, mixing) > 25


@pytest.mark.parametrize("seed", range(5))
def test_gaussian_sources_and_absent_ones_are_undetermined(seed):
    gaussian = np.random.default_rng(seed + 10).normal(size=(2, 2000))
    assert not clip.solve(clip.as_sent(mixed(gaussian), 8), 2).determined
    assert not clip.solve(clip.as_sent(mixed(bursts(seed=seed), noise=0), 16), 3).determined


def test_order_sign_and_scale_do_not_depend_on_the_form_given():
    b = mixed(bursts())
    w = np.linalg.pinv(MIXING * [1, 0.8])
    fixed = clip.canonical(w, b)
    other = np.array([[0, -3], [0.1, 0]]) @ w
    assert clip.canonical(other, b) == pytest.approx(fixed)
    assert clip.canonical(other, b, near=-fixed[::-1]) == pytest.approx(fixed)


@pytest.mark.parametrize("length", [200, 7919, 96_000])
def test_instants_are_distinct_and_every_stretch_is_spread_out(length):
    chosen = clip.instants(length, length)
    assert len(set(chosen)) == length
    assert np.diff(np.sort(chosen[100:150])).max() < length / 15


def test_scores_follow_their_definition():
    result = scores.score(np.array([[0.01, 2], [1, 0.1], [1, 1]]), np.eye(2), 0.02 * np.eye(2))
    assert result.outputs.tolist() == [1, 0]
    assert result.sir_db == pytest.approx([20, 46.02], abs=0.01)
    assert result.sinr_db[0] == pytest.approx(-10 * np.log10(0.01 + 0.02 * 1.01))


def test_the_blind_choice_passes_over_repeats_and_noise():
    good, null = np.linalg.pinv(MIXING), np.linalg.svd(MIXING)[0].T[-1]
    demixer = np.array([null, good[0], good[0] + 0.2 * good[1], 0 * null, good.sum(axis=0), good[1]])
    assert sorted(scores.likely_sources(demixer, mixed(bursts()), 2)) == [1, 5]


def phi(y):
    return np.tanh(100 * y)


@pytest.mark.parametrize("likelihood", [False, True])
def test_algorithms_8_and_9_are_the_printed_updates(likelihood):
    b, matrix = mixed(bursts(length=60)), MIXING + 0.3 if likelihood else MIXING.T + 0.3
    rule = online.run(online.Central(matrix, likelihood), b, np.full(60, 0.01))
    for sample in b.T:
        y = np.linalg.pinv(matrix) @ sample if likelihood else matrix @ sample
        outer = np.outer(np.sign(y) if likelihood else phi(y), y)
        f = np.diag(np.diag(outer)) - outer
        matrix = matrix - 0.01 * matrix @ f if likelihood else matrix + 0.01 * f @ matrix
    assert rule.matrix == pytest.approx(matrix)


@pytest.mark.parametrize("algorithm", [10, 11, 12])
def test_algorithms_10_to_12_are_the_printed_updates(algorithm):
    b = np.random.default_rng(0).normal(size=(5, 80)) * np.array([[1], [1], [0.005], [1], [0.005]])
    rule = online.run(online.Scheme1(RING, algorithm), b, np.full(80, 1e-3))
    w, sent = np.eye(5), 0
    near = [[i, *np.flatnonzero(RING[i])] for i in range(5)]
    for sample in b.T:
        y, old = w @ sample, w.copy()
        for i, m in np.argwhere(RING | np.eye(5, dtype=bool)):
            silent = algorithm == 12 and abs(old[m, i]) < 1e-4 and abs(y[i]) < 0.01
            sent += m != i and not silent
            if algorithm == 10:
                w[m, i] -= 1e-3 * sum(phi(y[m]) * y[k] * old[k, i] for k in near[i] if k != m)
            elif silent:
                w[m, i] = 0
            elif m != i:
                w[m, i] -= 1e-3 * (phi(y[m]) * y[i] + (algorithm == 12) * 0.02 * np.sign(old[m, i]))
    assert rule.matrix == pytest.approx(w)
    assert rule.sent.sum() == sent
    assert (sent < 80 * RING.sum()) == (algorithm == 12)


def test_amm_by_links_gives_the_iterates_of_the_printed_form():
    random = np.random.default_rng(0)
    rows, b = random.normal(size=(5, 2)), random.normal(size=(5, 1))
    amm = consensus.Amm(sparse.csr_array(RING))
    online.Scheme2(rows, True, amm).ask(b)
    y, beta = [np.zeros((5, 2))] * 2, [np.zeros((5, 2))] * 2
    for _ in range(12):
        pull = rows * b - beta[-1] + RING @ y[-1]
        new = np.array(
            [np.linalg.solve(np.outer(a, a) + 2 * np.eye(2), g) for a, g in zip(rows, pull, strict=True)]
        )
        beta.append(beta[-2] + 0.5 * (4 * y[-1] - RING @ (y[-2] + new)))
        y.append(new)
        amm.step(None)
        assert amm.y[:, :, 0] == pytest.approx(new)


@pytest.mark.parametrize(
    ("form", "likelihood", "loss"),
    [
        ("amm", True, 0.3),
        ("amm", False, 0.3),
        ("fusion", True, 0),
        ("fusion", False, 0),
        ("averaging", False, 0),
    ],
)
def test_consensus_reaches_the_central_sources(form, likelihood, loss):
    random, ring = np.random.default_rng(0), sparse.csr_array(RING)
    mixing, b = random.normal(size=(5, 2)), random.normal(size=(5, 3))
    forms = {"amm": consensus.Amm(ring), "fusion": consensus.FusionCentre()}
    agreeing = forms.get(form) or consensus.Averaging(ring, np.full(10, 0.4))
    online.Scheme2(mixing if likelihood else mixing.T, likelihood, agreeing).ask(b)
    for _ in range(800):
        agreeing.step(random.random(10) >= loss)
    expected = np.linalg.lstsq(mixing, b)[0] if likelihood else mixing.T @ b
    assert np.abs(agreeing.y - expected).max() < 1e-6


def test_block_schemes_separate():
    b = mixed(bursts(length=2500))
    sent = blocks.as_sent(b, np.full(4, 2 / b.std()), 50)
    assert sir_db(blocks.scheme1(sent, ~np.eye(4, dtype=bool), 200, 0.1, 100)[-1]) > 24
    assert sir_db(blocks.scheme2(sent, online.start_for(b, 2), 200, 0.5, 30)[-1]) > 24
