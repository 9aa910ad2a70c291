import json
import subprocess
import sys

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference_values import REFERENCE_VALUES
from scipy.integrate import dblquad, quad
from scipy.optimize import brentq

from airfl_lightning import InputError, theory
from airfl_lightning.cli.main import main
from airfl_lightning.theory.thresholds import minimize_objective

EVEN_SNRS = theory.mean_snr(np.arange(50, 501, 50), -40, 0.1, 2.2)


def complex_normals(generator, shape):
    return (generator.standard_normal(shape) + 1j * generator.standard_normal(shape)) / np.sqrt(2)


def draw_xi(generator, shape, threshold, rho):
    estimate, error = complex_normals(generator, shape), complex_normals(generator, shape)
    true = rho * estimate + np.sqrt(1 - rho**2) * error
    gain = abs(estimate) ** 2
    return np.where(gain >= threshold, theory.compensation(threshold, rho) * (true.conj() * estimate).real / gain, 0)


def assert_mean(samples, expected):
    assert abs(samples.mean() - expected) < 4 * samples.std() / np.sqrt(len(samples))


@pytest.mark.parametrize("entry", REFERENCE_VALUES, ids=lambda entry: f"rho{entry['given']['rho']}")
def test_theory_command_gives_the_reference_values(entry, capsys):
    assert main(["theory", "--json", *(f"--{key}={value}" for key, value in entry["given"].items())]) == 0
    printed = json.loads(capsys.readouterr().out)
    for key in ("xi_variance", "bound", "bound_paper"):
        assert printed[key] == pytest.approx(entry[key], rel=1e-9)
    for rule, value in entry["thresholds"].items():
        assert printed["thresholds"][rule] == (value and pytest.approx(value, rel=1e-9))


@pytest.mark.parametrize(("threshold", "rho"), [(0.05, 0.9), (0.5, 0.6), (2.0, 0.3), (0.3, 1.0)])
def test_lemmas_1_and_2_match_monte_carlo(threshold, rho):
    xi = draw_xi(np.random.default_rng(1), 400_000, threshold, rho)
    assert_mean(xi, 1)
    assert_mean((xi - 1) ** 2, theory.xi_variance(threshold, rho))


@pytest.mark.parametrize("num_clients", [1, 10, 40, 160])
def test_the_corrected_bound_is_attained_and_the_printed_one_exceeded(num_clients):
    generator, threshold, rho, dimension = np.random.default_rng(2), 0.5, 0.8, 16
    gradients = generator.standard_normal((num_clients, dimension))
    gradients /= np.linalg.norm(gradients, axis=1, keepdims=True)
    zeta = num_clients * rho * np.sqrt(dimension * 0.1 * threshold) / (500**1.1 * np.exp(threshold))
    noise = np.sqrt(1e-7) * complex_normals(generator, (10_000, dimension)).real / zeta
    errors = (draw_xi(generator, (10_000, num_clients), threshold, rho) - 1) @ gradients / num_clients + noise
    measured, setting = (errors**2).sum(1), (threshold, rho, theory.mean_snr(500, -40, 0.1, 2.2), num_clients)
    assert_mean(measured, theory.bound(*setting))
    excess = {1: 1.0, 10: 3.0, 40: 9.8, 160: 37}[num_clients]
    assert measured.mean() / theory.bound_paper(*setting) == pytest.approx(excess, rel=0.04)


def test_the_joint_density_matches_monte_carlo():
    generator = np.random.default_rng(3)
    estimate, error = complex_normals(generator, (2, 400_000))
    u = abs(estimate) ** 2
    x = (error.conj() * estimate).real / u
    mass = dblquad(theory.joint_density, 0.2, 1.5, -0.3, 1.0)[0]
    assert_mean(((u > 0.2) & (u < 1.5) & (x > -0.3) & (x < 1.0)).astype(float), mass)
    assert theory.joint_density(0.0, -1.0) == 0


@pytest.mark.parametrize("x", [1e-12, 1e-4, 0.3, 5.0, 300.0])
@pytest.mark.parametrize(("k1", "k2"), [(0.1, 0.5), (0.0, 1e-9), (5e5, 0.0)])
def test_the_objective_and_its_derivatives_match_high_precision(x, k1, k2):
    def h(t):
        return mpmath.exp(t) + k1 * mpmath.e1(t) * mpmath.exp(2 * t) + k2 * mpmath.exp(2 * t) / t

    with mpmath.workdps(60):
        for order, ours in enumerate((theory.objective, theory.objective_slope, theory.objective_curvature)):
            assert ours(x, k1, k2) == pytest.approx(float(mpmath.diff(h, mpmath.mpf(x), order)), rel=1e-10)


def test_extreme_arguments_give_limits_and_never_nan():
    assert theory.xi_variance(1e-300, 1.0) == pytest.approx(1e-300, abs=0)
    assert theory.xi_variance(1e4, 1.0) == theory.bound(1e4, 0.5, 1.0, 10) == np.inf
    assert theory.objective(800.0, 0.0, 0.0) == theory.objective_slope(800.0, 1.0, 0.0) == np.inf


@given(st.floats(-16, 12), st.floats(-40, 60), st.sampled_from(["both", "csi", "noise"]))
def test_the_search_finds_the_root_of_a_convex_objective(log_k1, log_k2, terms):
    k1, k2 = 10**log_k1 * (terms != "noise"), 10**log_k2 * (terms != "csi")
    root = minimize_objective(k1, k2)
    assert theory.objective_slope(root * (1 - 1e-9), k1, k2) < 0 < theory.objective_slope(root * (1 + 1e-9), k1, k2)
    assert (theory.objective_curvature(np.geomspace(1e-9, 40, 50), k1, k2) > 0).all()


def test_rules_that_cannot_apply_are_refused():
    with pytest.raises(InputError, match="no minimum"):
        theory.best_threshold("computation", 1.0, 1.0, 10)
    with pytest.raises(InputError, match="learning_rate < 2 / smoothness"):
        theory.convergence_bound(
            loss_drop=1, rounds=1, learning_rate=1, smoothness=2, divergence=0, sampling_variance=0
        )


def test_theorem_2_is_an_equality_on_a_round_quadratic():
    generator, smoothness, rate, rounds, noise = np.random.default_rng(4), 2.0, 0.3, 20, 0.5
    w, squared_norms = np.ones((50_000, 3)), 0
    for _ in range(rounds):
        squared_norms = squared_norms + ((smoothness * w) ** 2).sum(1) / rounds
        w = w - rate * (smoothness * w + noise * generator.standard_normal(w.shape))
    bounds = theory.convergence_bound(
        loss_drop=smoothness / 2 * (3 - (w**2).sum(1)),
        rounds=rounds,
        learning_rate=rate,
        smoothness=smoothness,
        divergence=2 * noise**2,
        sampling_variance=noise**2,
    )
    assert_mean(squared_norms - bounds, 0)


@pytest.mark.parametrize(
    ("rho", "paper", "optimal", "regularized"),
    [
        (1.0, 0.07114, 0.05422, 0.01188),
        (0.9, 0.09768, 0.08321, 0.03708),
        (0.7, 0.18398, 0.17456, 0.10012),
        (0.5, 0.38421, 0.38003, 0.22827),
    ],
)
def test_the_table_of_schemes(rho, paper, optimal, regularized):
    setting = rho, EVEN_SNRS.min(), 10
    assert theory.bound(theory.best_threshold("paper", *setting), *setting) == pytest.approx(paper, abs=5e-6)
    assert theory.bound(theory.best_threshold("optimal", *setting), *setting) == pytest.approx(optimal, abs=5e-6)
    assert theory.design_regularized(rho, EVEN_SNRS).bound == pytest.approx(regularized, rel=5e-4)


@pytest.mark.parametrize(("rho", "snr_factor"), [(1.0, 1), (0.9, 1e-3), (0.5, 1e3), (0.01, 1)])
def test_the_regularized_design_matches_quadrature_and_is_a_minimum(rho, snr_factor):
    snrs, k1 = EVEN_SNRS[[0, 6, 9]] * snr_factor, (1 - rho**2) / (2 * rho**2)
    design = theory.design_regularized(rho, snrs)

    def moments(cap, mu):
        kinks = [r.real for r in np.roots([1, -mu / cap, k1]) if r.imag == 0 and 0 < r.real < 8]

        def mean(f):
            def integrand(r):
                return f(min(cap, mu * r / (r * r + k1)), r) * 2 * r * np.exp(-r * r)

            return quad(integrand, 0, 8, points=kinks or None, limit=200)[0]

        return rho * mean(lambda a, r: a * r), rho**2 * mean(lambda a, r: a * a * (r * r + k1))

    def divergence(caps):
        mus = [brentq(lambda mu, cap=cap: moments(cap, mu)[0] - 1, 0.1, 1e4 * cap * (1 + k1)) for cap in caps]
        variances = [moments(cap, mu)[1] - 1 for cap, mu in zip(caps, mus, strict=True)]
        return (sum(variances) + caps[0] ** 2 / (2 * snrs[0])) / len(caps) ** 2

    for cap, drive, variance in zip(design.caps, design.drives, design.xi_variances, strict=True):
        assert moments(cap, drive * cap) == pytest.approx((1, 1 + variance), rel=1e-6)
    assert divergence(design.caps) == pytest.approx(design.bound, rel=1e-5)
    assert divergence(design.caps * 1.02) > design.bound
    if design.caps.min() * 0.98 > 2 / (rho * np.sqrt(np.pi)):
        assert divergence(design.caps * 0.98) > design.bound


@given(st.just(1.0) | st.floats(1e-3, 1), st.floats(-12, 12), st.lists(st.floats(0, 8), min_size=1, max_size=12))
@pytest.mark.slow
def test_regularized_inversion_is_never_worse_than_the_best_truncation(rho, log_snr, log_spread):
    snrs = 10 ** (log_snr + np.array(log_spread))
    setting = rho, snrs.min(), len(snrs)
    best = theory.bound(theory.best_threshold("optimal", *setting), *setting)
    assert 0 < theory.design_regularized(rho, snrs).bound <= best


def test_the_theory_table_names_every_rule_and_regularized_inversion(capsys):
    assert main(["theory", "--rho", "1", "--noise_dbm", "-4e1", "--threshold", "1e-5"]) == 0
    table = capsys.readouterr().out
    assert all(text in table for text in ("0.18184", "0.38405", "no minimum", "1e-05", "0.0118"))


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--rho nan", "rho = nan"),
        ("--rho 0,9", "comma"),
        ("--threshold 800", "overflows"),
        ("--rho 1 --threshold computation", "no minimum"),
        ("--roh 1", "Did you mean --rho"),
        ("--distances_m 1 2 --num_clients 3", "distances_m makes it 2"),
    ],
)
def test_theory_refuses_bad_input(flags, cause, capsys):
    assert main(["theory", *flags.split()]) == 2
    assert cause in capsys.readouterr().err


@pytest.mark.parametrize("command", ["--help", "theory"])
@pytest.mark.slow
def test_help_and_theory_do_not_import_torch(command):
    imports = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "airfl_lightning", command],
        capture_output=True,
        text=True,
        check=True,
    )
    modules = {line.rpartition("|")[2].strip() for line in imports.stderr.splitlines()}
    assert "airfl_lightning.cli.main" in modules
    assert "torch" not in modules
