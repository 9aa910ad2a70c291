"""Tasks' metrics, a user's columns, the error budget, and the keys of newer channels."""

import math

import numpy as np
import pytest
import support
from report_support import RHO, Page, has_line, interval, legend, report, t_interval, table, write_run, write_seeds

pytestmark = pytest.mark.slow


def write_regression(name, errors, **given):
    for seed, error in enumerate(errors):
        columns = {"val/accuracy": [None] * 4, "val/rmse": [4 * error, 3 * error, 2 * error, error]}
        facts = {"metric": "val/rmse", "metric_goal": "minimize"}
        status = "diverged" if error > 1e9 else "finished"
        write_run(f"{name}{seed}", seed, status=status, columns=columns, facts=facts, dataset="t.csv", **given)


def test_a_regression_is_tabulated_drawn_and_compared_by_its_error(figures):
    worse, better = [3e-7, 4e-7, 5e-7], [2e-7, 3.1e-7, 3.9e-7]  # in a unit that makes every number tiny
    write_regression("a", worse, rho=0.5)
    write_regression("b", better, rho=0.9)
    report()
    assert interval(table("settings")[0], "val/rmse") == pytest.approx(t_interval(worse))
    (pair,) = table("comparisons")
    assert (pair["val/rmse_verdict"], pair["val/accuracy_verdict"]) == ("lower", "")
    assert figures[f"val.rmse-by-{RHO}"].axes[0].lines[0].get_ydata() == pytest.approx([4e-7, 3e-7])
    assert figures["val.rmse-by-round"].axes[0].lines[0].get_ydata() == pytest.approx([16e-7, 12e-7, 8e-7, 4e-7])
    assert not any("accuracy" in name for name in figures)
    assert "accuracy" not in Page().text


def test_a_diverged_regression_ranks_last_and_has_no_mean(figures):
    write_regression("a", [5, 5, 5, 5, 5, 1e30, 1e30], rho=0.5)
    write_regression("b", [4, 3, 2, 1, 4, 9, 9], rho=0.9)
    report()
    (pair,) = table("comparisons")
    assert table("settings")[0]["val/rmse"] == ""
    assert (interval(pair, "val/rmse_difference"), pair["val/rmse_verdict"]) == ([-3, -math.inf, -1], "lower")
    assert "val/rmse is a median" in pair["note"]


def test_a_folder_that_mixes_tasks_keeps_their_metrics_apart(figures):
    for rho in (0.5, 0.9):
        write_regression(f"r{rho}-", [rho, 2 * rho], rho=rho)
        write_seeds(f"c{rho}-", [rho, rho / 2], rho=rho)
    report()
    means = [(row["val/accuracy"], row["val/rmse"]) for row in table("settings")]
    assert means == [("0.375", ""), ("0.675", ""), ("", "0.75"), ("", "1.35")]
    assert has_line(figures[f"accuracy-by-{RHO}"], [0.5, 0.9], [37.5, 67.5])
    assert has_line(figures[f"val.rmse-by-{RHO}"], [0.5, 0.9], [0.75, 1.35])
    assert legend(figures["accuracy-by-round"]) == legend(figures["val.rmse-by-round"]) == ["rho = 0.5", "rho = 0.9"]
    across = [pair for pair in table("comparisons") if "data.dataset" in pair["keys"]]
    assert {(pair["val/accuracy_verdict"], pair["val/rmse_verdict"]) for pair in across} == {("", "")}


def test_any_column_is_tabulated_drawn_and_compared(figures):
    for rho in (0.5, 0.9):
        for seed, end in enumerate([rho, rho**2, 1.1 * rho]):
            write_run(f"{rho}-{seed}", seed, rho=rho, columns={"own/$cos": [0, 1, end, None], "accuracy": [7] * 4})
    report(flags=["--metric=own/$cos", "--metric", "accuracy", "--metric=divergence/bound", "--metric=val/accuracy"])
    first = table("settings")[0]
    assert interval(first, "own/$cos") == pytest.approx(t_interval([0.5, 0.25, 0.55]))
    assert (first["accuracy"], first["val/accuracy"], first["divergence/bound"]) == ("7.0", "0.9", "4.0")
    assert table("comparisons")[0]["own/$cos_verdict"] == "higher"
    assert has_line(figures["own.-24-cos-by-round"], [1, 2, 3], [0, 1, 1.3 / 3])
    assert has_line(figures["own.accuracy-by-round"], [1, 2, 3, 4], [7] * 4)
    assert has_line(figures[f"accuracy-by-{RHO}"], [0.5, 0.9], [90, 90])


def test_a_column_that_ends_as_nan_is_not_given_an_earlier_value(figures):
    write_run("a", 0, columns={"own": [1, 1, 1, 1]})
    write_run("b", 1, columns={"own": [1, 1, 1, "nan"]})
    report(flags=["--metric=own"])
    assert ([row["own"] for row in table("runs")], table("settings")[0]["own"]) == (["1.0", ""], "")


def test_natural_clients_are_counted_as_the_run_found_them(figures):
    write_run("a", num_clients=10, partition="Natural", facts={"num_clients": 37})
    report()
    assert ["data.num_clients", "37"] in Page().rows


def test_a_misspelt_column_is_refused(capsys):
    write_run("a")
    report(flags=["--metric=val/acuracy"], status=2)
    assert "Did you mean val/accuracy?" in capsys.readouterr().err


def test_the_error_budget_is_drawn_as_shares_where_it_was_logged(figures):
    write_run("without", rho=0.1)
    for rho, parts in {0.5: (1, 6, 1), 0.9: (1, 1, 2)}.items():
        names = ("divergence/misalignment", "divergence/csi", "divergence/noise")
        write_run(str(rho) + "-", rho=rho, facts=dict(zip(names, parts, strict=True)))
    report()
    bars = figures["error-budget"].axes[0].patches
    assert [(bar.get_x(), bar.get_width()) for bar in bars] == [
        (0, 12.5),
        (0, 25),
        (12.5, 75),
        (25, 25),
        (87.5, 12.5),
        (50, 50),
    ]
    assert legend(figures["error-budget"]) == ["misalignment", "CSI error", "noise"]
    assert [row["divergence/csi"] for row in table("settings")] == ["", "6.0", "1.0"]


def test_real_runs_on_newer_channels_and_of_another_task(tiny, figures):
    budget = "--trainer.callbacks+=ErrorBudgetMonitor"
    variants = {
        "plain": [],
        "listed": ["--model.channel.rho=[0.9,0.8,0.7,0.9,0.8,0.7,0.6]"],
        "pilots": ["--model.channel.rho=Pilots", "--model.channel.rho.symbols=4"],
        "rician": ["--model.channel.fading=Rician"],
        "phase": ["--model.channel.phase_error_deg=20"],
        "antennas": ["--model.channel.antennas=2", "--model.scheme=UniformForcing"],
        "regression": ["--model.task=Regression", "--model.learning_rate=0.001", "--data.partition=IID"],
    }
    summaries = {
        name: support.summary(support.fit(f"runs/{name}", *tiny, budget, *flags)) for name, flags in variants.items()
    }
    report()
    rows = {row["run"]: row for row in table("runs")}
    assert {(row["state"], row["note"]) for row in rows.values()} == {("finished", "")}
    assert len({row["setting"] for row in rows.values()}) == len(variants)
    assert (rows["phase"]["divergence/bound"], rows["pilots"][RHO]) == ("", "Pilots")
    assert float(rows["regression"]["val/rmse"]) == summaries["regression"]["val/rmse"]
    assert summaries["phase"]["empty_claims"]["bound"] in Page().text
    assert "[0.9, 0.8, …, 0.6] (7 values)" in Page().text
    assert np.sum([bar.get_width() for bar in figures["error-budget"].axes[0].patches]) == pytest.approx(700)
