"""ZPHI against the formula of Testud et al. 2000, integrated numerically, and against rain with a known loss."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, ndimage

from qcstage.science.attenuation.zphi import fit_alpha, fit_beta, smooth_across_rays, zphi_phidp_deg
from qcstage.science.gates import Gates

SPACING_KM, B = 0.25, 0.78


def segment_pia_db(dbz, delta_phidp_deg, alpha_db_per_deg):
    """The two-way loss behind each gate of one segment, whose phase rises by ``delta_phidp_deg`` in all.

    A(r) = Z(r)^b C / (I(r0) + C I(r)), where C = 10^(0.1 b α ΔΦ) − 1, and I(r) = 0.46 b ∫ Z^b from r to the far end.
    """
    z_b = [10 ** (0.1 * B * float(each)) for each in dbz]
    c = 10 ** (0.1 * B * alpha_db_per_deg * delta_phidp_deg) - 1
    factor = 0.2 * math.log(10) * B  # The paper rounds this to 0.46 b.
    whole = factor * sum(z_b) * SPACING_KM

    def specific_db_per_km(into_gate_km, gate):
        remaining = factor * (sum(z_b[gate:]) * SPACING_KM - z_b[gate] * into_gate_km)
        return z_b[gate] * c / (whole + c * remaining)

    return np.cumsum([2 * integrate.quad(specific_db_per_km, 0, SPACING_KM, (gate,))[0] for gate in range(len(z_b))])


def zphi_of_ray(gate, dbz, delta_phidp_deg, alpha_db_per_deg):
    """The ray is cut at each gap of more than 2 km, and wherever the phase passes a multiple of 20°."""
    segments = []
    for k in range(len(gate)):
        gap_km = (gate[k] - gate[k - 1] - 1) * SPACING_KM
        if k == 0 or gap_km > 2 or delta_phidp_deg[k] // 20 != delta_phidp_deg[k - 1] // 20:
            segments.append([])
        segments[-1].append(k)
    phase_deg, before_deg = [], 0.0
    for segment in segments:
        end_deg = float(delta_phidp_deg[segment[-1]])
        pia_db = segment_pia_db(dbz[segment], end_deg - before_deg, alpha_db_per_deg)
        phase_deg.extend(before_deg + pia_db / alpha_db_per_deg)
        before_deg = end_deg
    return phase_deg


def test_zphi_is_the_integral_of_the_papers_specific_attenuation(random, echo):
    dbz = random.uniform(10, 50, echo.shape).astype(np.float32)
    # Some rays have no rise at all.
    steps_deg = random.exponential(1, echo.shape) * random.choice([0, 0.1, 1, 2], (len(echo), 1))
    delta_phidp_deg = np.cumsum(steps_deg * echo, axis=1).astype(np.float32)
    alpha = random.uniform(0.02, 0.35, len(echo))
    expected = [
        zphi_of_ray(np.flatnonzero(own), dbz[ray, own], delta_phidp_deg[ray, own], alpha[ray])
        for ray, own in enumerate(echo)
    ]
    found = zphi_phidp_deg(Gates.where(echo), dbz[echo], delta_phidp_deg[echo], alpha, spacing_km=SPACING_KM, b=B)
    assert_allclose(found, np.concatenate(expected), atol=1e-3)


def attenuated_rain(random, alpha_db_per_deg, n_rays=60):
    """True Z, measured Z and the two-way loss of one cell on each ray, with A = a Z^b. Each ray gains 60° of phase."""
    range_km = SPACING_KM * np.arange(160)
    true_dbz = 25 + 25 * np.exp(-(((range_km - random.uniform(12, 25, (n_rays, 1))) / 6) ** 2))
    loss_db = 10 ** (0.1 * B * true_dbz)
    loss_db *= 60 * alpha_db_per_deg / loss_db.sum(axis=1, keepdims=True)
    pia_db = np.cumsum(loss_db, axis=1)
    # A gate is measured at its middle, behind half of its own loss.
    return true_dbz, true_dbz - (pia_db - loss_db / 2), pia_db


@pytest.mark.parametrize("alpha", [0.08, 0.3])
def test_zphi_finds_the_true_loss_from_the_measured_z_whatever_its_offset(random, alpha):
    _, dbz, pia_db = attenuated_rain(random, alpha)
    gates, offset_db = Gates.where(np.ones(dbz.shape, bool)), random.uniform(-10, 10)
    found = zphi_phidp_deg(
        gates, dbz.ravel() + offset_db, pia_db.ravel() / alpha, np.full(len(dbz), alpha), spacing_km=SPACING_KM, b=B
    )
    assert_allclose(alpha * found, pia_db.ravel(), atol=0.01)


def test_the_fits_find_the_true_alpha_and_beta_and_not_the_defaults(random):
    alpha, beta = random.uniform(0.2, 0.34), random.uniform(0.03, 0.06)
    true_dbz, dbz, pia_db = attenuated_rain(random, alpha)
    gates, delta_phidp_deg = Gates.where(np.ones(dbz.shape, bool)), pia_db.ravel() / alpha
    common = {"min_rise_deg": 30, "circular": True}
    found = fit_alpha(
        gates,
        dbz.ravel(),
        delta_phidp_deg,
        spacing_km=SPACING_KM,
        b=B,
        default_db_per_deg=0.15,
        limits_db_per_deg=(0.14, 0.4),
        **common,
    )
    # The α that are tried lie 8 % apart, and the default keeps a weight of one in forty.
    assert_allclose(found, alpha, rtol=0.06)
    # The mean ZDR of Bringi et al. 2001, with an offset that must not be taken for a loss.
    zdr_db = 0.048 * true_dbz.ravel() - 0.774 + 0.5 - beta * delta_phidp_deg
    found = fit_beta(
        gates, true_dbz.ravel(), zdr_db, delta_phidp_deg, default_db_per_deg=0.02, limits_db_per_deg=(0, 0.1), **common
    )
    assert_allclose(found, beta, rtol=0.06)


@pytest.mark.parametrize(("circular", "mode"), [(True, "wrap"), (False, "constant")])
def test_smoothing_across_rays_is_scipys_gaussian_filter_with_a_central_weight_of_one(random, circular, mode):
    values, lone = random.normal(size=(30, 4)), np.eye(30)[15]
    centre = ndimage.gaussian_filter1d(lone, 2, truncate=3)[15]
    expected = ndimage.gaussian_filter1d(values, 2, axis=0, mode=mode, truncate=3) / centre
    assert_allclose(smooth_across_rays(values, 2, circular=circular), expected)
