"""Where sensors do not err independently, which the collaboration model takes them to do."""

from typing import NamedTuple

import numpy as np

from fieldmesh.arrays import Bools, Floats, Ints

_MOST_SENSORS = 200  # among more, a few twins hardly matter, and the search takes long
_MOST_MERGES = 10
_TWIN_CORRELATION = 0.5
_DOMINANT_SHARE = 0.8  # of the information
_CLOSENESS = 12  # a pair whose mean seems to hold so many times the third's information is doubted
_SLIGHT_EVIDENCE = 2  # as twice a log likelihood ratio
_SMALLEST_NOISE_SHARE = 1e-4
_ITERATIONS = 150


def copies(table: Floats, present: Bools, fewest_rows: int) -> list[tuple[int, ...]]:
    """Groups of columns that vary, and are equal wherever both have a reading. The fullest comes first."""
    values, groups = np.where(present, table, np.nan), []
    varied = [n for n in range(table.shape[1]) if len(np.unique(table[present[:, n], n])) > 1]
    left = sorted(varied, key=lambda n: -present[:, n].sum())
    while left:
        first, *left = left
        # A few rows rule most columns out.
        rows = np.flatnonzero(present[:, first])[:fewest_rows]
        likely = np.array(left, int)[
            ~(np.abs(values[rows][:, left] - values[rows, first, None]) > 0).any(axis=0)
        ]
        same = [
            n
            for n in likely.tolist()
            if (values[:, n] == values[:, first]).sum()
            == (present[:, n] & present[:, first]).sum()
            >= fewest_rows
        ]
        if same:
            groups.append((first, *same))
            left = [n for n in left if n not in same]
    return groups


class _Fit(NamedTuple):
    misfit: float  # minus twice the log likelihood of a row
    labels: Ints  # per sensor; those of one label may err alike
    loadings: Floats
    noise: Floats  # (N, N)


def twins(
    table: Floats, present: Bools, loadings: Floats, noise: Floats, independent_rows: float
) -> tuple[list[Ints], Floats, Floats]:
    """Groups of sensors that err alike, and the loadings and noise of a fit that allows for them.

    A plain fit takes what twins have in common for the signal, and so trusts them the most. The pair that
    looks most alike is given a covariance of its own for as long as that explains the table clearly better.
    """
    rows, count = table.shape
    if not 3 <= count <= _MOST_SENSORS:
        return [], loadings, noise
    factor = table @ (loadings / noise) / (1 + present @ (loadings**2 / noise))
    filled = np.where(present, table, np.outer(factor, loadings))
    covariance = filled.T @ filled / rows + np.diag(noise * (1 - present.mean(axis=0)))
    best = _fit_groups(covariance, np.arange(count))
    evident = 8 + 2 * np.log(count * (count - 1) / 2)  # allows for the pair having been picked from many
    for _ in range(min(_MOST_MERGES, count - 3)):
        apart, better = best.labels[:, None] != best.labels, []
        shares = best.loadings * np.linalg.solve(best.noise, best.loadings)
        shares /= shares.sum()
        unexplained = covariance - np.outer(best.loadings, best.loadings)
        likeness = np.abs(_correlations(covariance)), np.abs(unexplained) / _scales(best.noise)
        for i, j in {tuple(sorted(divmod(int((each * apart).argmax()), count))) for each in likeness}:
            fit = _fit_groups(
                covariance, np.where(best.labels == best.labels[j], best.labels[i], best.labels)
            )
            alike = _correlations(fit.noise)[i, j] * np.sign(fit.loadings[i] * fit.loadings[j])
            # To trust twins wrongly costs far more than to doubt two precise sensors.
            needed = _SLIGHT_EVIDENCE if shares[i] + shares[j] > _DOMINANT_SHARE else evident
            if alike > _TWIN_CORRELATION and independent_rows * (best.misfit - fit.misfit) > needed:
                better.append((alike, fit))
        if not better:
            break
        # Not by the misfit: of four sensors, either pair explains the table equally well.
        best = max(better, key=lambda each: each[0])[1]
    best = _doubt_closest(covariance, best)
    groups: list[Ints] = [
        np.flatnonzero(best.labels == label) for label in np.flatnonzero(np.bincount(best.labels) > 1)
    ]
    if not groups:
        return [], loadings, noise
    # With these variances, independent errors are at least as bad as the true ones, in any mixture.
    return groups, best.loadings, best.noise.diagonal() * np.abs(_correlations(best.noise)).sum(axis=1)


def _doubt_closest(covariance: Floats, fit: _Fit) -> _Fit:
    """Of three sensors or groups, takes two that agree far better than the third for twins.

    No table can tell them from two precise sensors beside a noisy one. But if the pair and the third are
    trusted alike, the error is the same either way, and so it is known.
    """
    labels = np.unique(fit.labels)
    if len(labels) != 3:
        return fit
    pulls = np.linalg.solve(fit.noise, fit.loadings)
    information = np.bincount(fit.labels, pulls * fit.loadings)
    third, second, first = labels[np.argsort(information[labels])]
    one, other = information[[first, second]]
    if 4 * one * other <= _CLOSENESS * information[third] * (one + other):
        return fit
    merged = np.where(fit.labels == second, first, fit.labels)
    together = merged[:, None] == merged
    sides = together * pulls  # per sensor: the mixture of the pair, or of the third, that it belongs to
    between = sides @ covariance @ sides.T
    # Both mixtures are taken to owe the same share of their variance to the quantity.
    share = np.abs(_correlations(between)[~together]).mean()
    loadings = (sides @ covariance).diagonal() * np.sqrt(share / between.diagonal())
    noise = (covariance - np.outer(loadings, loadings)) * together
    return _Fit(fit.misfit, merged, loadings, noise + _SMALLEST_NOISE_SHARE * np.eye(len(merged)))


def _scales(covariance: Floats) -> Floats:
    return np.asarray(np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal())))


def _correlations(covariance: Floats) -> Floats:
    return covariance / _scales(covariance)


def _fit_groups(covariance: Floats, labels: Ints) -> _Fit:
    """One factor, by expectation maximisation, with noise that is correlated within each group."""
    together, identity = labels[:, None] == labels, np.eye(len(labels))
    covariance = covariance + _SMALLEST_NOISE_SHARE * identity
    strengths, directions = np.linalg.eigh(covariance)
    loadings, noise = directions[:, -1] * np.sqrt(strengths[-1]), 0.5 * covariance * together
    for _ in range(_ITERATIONS):
        pull = np.linalg.solve(noise, loadings)
        uncertainty = 1 / (1 + pull @ loadings)
        cross = covariance @ pull * uncertainty
        loadings = cross / np.sqrt(uncertainty * (pull @ cross + 1))
        previous, noise = noise, (covariance - np.outer(loadings, loadings)) * together
        if np.abs(noise.diagonal() / previous.diagonal() - 1).max() < 1e-4:
            break
    modelled = noise + np.outer(loadings, loadings)
    misfit = np.linalg.slogdet(modelled)[1] + np.linalg.solve(modelled, covariance).trace()
    return _Fit(float(misfit), labels, loadings, noise)


def persistence(residuals: Floats) -> Floats:
    """Per sensor: the correlation of its residuals from one row to the next."""
    known = np.nan_to_num(residuals)
    early, late = known[:-1] * (known[1:] != 0), known[1:] * (known[:-1] != 0)
    return np.asarray((early * late).sum(axis=0) / np.maximum((early**2 + late**2).sum(axis=0) / 2, 1e-300))


def shared_error(residuals: Floats, gains: Floats, noise: Floats) -> float:
    """The variance of an estimate of theta beyond what independent, fresh errors give. 0 unless evident.

    Theta is what the average sensor would read without noise. The model says how far its best estimate
    lies from the plain mean of the readings, and whatever more is seen counts against the estimate.
    A sensor's error that lasts leaves its offset in doubt too, and with it the average sensor's.
    """
    present = ~np.isnan(residuals)
    rows = present.any(axis=1)
    present, known = present[rows], np.nan_to_num(residuals[rows])
    gain = present @ np.abs(gains)
    seen = np.mean((known @ np.sign(gains) / gain) ** 2)
    expected = np.mean(present @ noise / gain**2 - 1 / (present @ (gains**2 / noise)))
    by_chance = 4 / np.sqrt(len(known))
    excess = seen - expected if seen > expected * (1 + 2 * by_chance) else 0.0
    lasting = persistence(residuals)
    squares = (known**2).sum(axis=0) / present.sum(axis=0)
    lasting_error = (lasting * squares)[lasting > min(by_chance, 0.7)].sum() / np.abs(gains).sum() ** 2
    return float(max(excess, 0.0) + lasting_error)
