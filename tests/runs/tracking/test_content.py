"""What the real W&B client is told about a run, and the workspace that draws it."""

import json

import numpy as np
import pytest
import support
import wandb
from wandb_support import final_summary, logged_rounds, mishap, wandb_pieces

from airfl_lightning.base.keys import flatten, with_later_keys
from airfl_lightning.cli.main import main
from airfl_lightning.runs.folder import RunFolder
from airfl_lightning.runs.wandb_content import setting_name

pytestmark = pytest.mark.slow  # each run starts W&B's helper process

DIVERGENCES = ("measured", "expected", "bound", "bound_paper")


@pytest.fixture(scope="module")
def offline_run(tiny, tmp_path_factory):
    wandb.teardown()
    flags = ["--wandb.mode=offline", "--wandb.group=study", "--model.channel.rho=0.8", "--seed_everything=3"]
    flags += ["--trainer.callbacks+=ErrorBudgetMonitor", "--trainer.callbacks+=PrivacyMonitor"]
    flags += ["--model.power.gradient_bound=5", "--model.transforms=[{class_path: Quantize, init_args: {bits: 8}}]"]
    return support.fit(tmp_path_factory.mktemp("runs") / "first", *tiny, *flags, "--trainer.max_steps=250")


def test_wandb_holds_the_rounds_and_the_values_of_metrics_csv(offline_run):
    (piece,) = wandb_pieces(offline_run)
    assert logged_rounds(piece) == list(range(1, 251))
    for sent, written in zip(piece["history"], support.metrics(offline_run), strict=False):
        assert all(f"divergence/{name}" in sent for name in DIVERGENCES)
        assert {name: value for name, value in sent.items() if name[0] != "_"} == {
            name: value for name, value in written.items() if value is not None
        }
    assert ("*", "round") in [(metric.glob_name, metric.step_metric) for metric in piece["metrics"]]


def test_the_chart_overlays_the_running_means_of_the_divergence_and_both_bounds(offline_run):
    (piece,) = wandb_pieces(offline_run)
    charts = [json.loads(item.value_json) for record in piece["records"] for item in record.config.update]
    assert any('"divergence_chart_table"' in json.dumps(chart) and "lineseries" in str(chart) for chart in charts)
    (path,) = offline_run.glob("wandb/offline-run-*/files/media/table/divergence_chart_table*.json")
    points, rows = json.loads(path.read_text())["data"], support.metrics(offline_run)
    for name in DIVERGENCES:
        means = np.cumsum([row[f"divergence/{name}"] for row in rows]) / np.arange(1, 251)
        curve = {index: value for index, key, value in points if key == name}
        assert curve == pytest.approx({index: means[index - 1] for index in range(2, 251, 2)})


def test_a_run_has_a_name_a_group_flat_keys_and_its_final_values(offline_run):
    (piece,), summary = wandb_pieces(offline_run), support.summary(offline_run)
    run, config = piece["run"], piece["config"]
    assert (run.display_name, run.run_group, run.project) == ("first", "study", "airfl")
    flat = {"scheme": "TruncatedInversion", "rho": 0.8, "num_clients": 7, "seed": 3, "threshold_rule": "optimal"}
    assert config.items() >= (flat | {"threshold": summary["threshold"]}).items()
    finals = {"final/accuracy": summary["val/accuracy"], "final/divergence": summary["divergence/measured"]}
    assert final_summary(piece).items() >= (finals | {"status": "finished"}).items()


def test_only_seeds_of_one_setting_share_the_key_that_the_workspace_averages_over(tracked):
    def setting(name, *flags):
        run_dir = support.fit(name, *tracked, "--trainer.max_steps=1", *flags)
        return wandb_pieces(run_dir)[0]["config"]["setting"]

    assert (
        setting("a") == setting("b", "--seed_everything=1", "--wandb.tags=[x]") != setting("c", "--data.batch_size=5")
    )


def test_the_saved_workspace_names_only_what_a_real_run_logs(offline_run, service, capsys):
    assert main(["dashboard", "--group", "study"]) == 0
    (view,), (piece,) = service.views, wandb_pieces(offline_run)
    assert (view["entityName"], view["projectName"]) == ("team", piece["run"].project)
    assert capsys.readouterr().out.splitlines()[-1].startswith(f"{service.url}/team/airfl?nw=")

    spec = json.loads(view["spec"])["section"]
    panels = [panel["config"] for section in spec["panelBankConfig"]["sections"] for panel in section["panels"]]
    named = {name for panel in panels for name in (panel["xAxis"], *panel.get("metrics", [panel.get("yAxis")]))}
    named |= {"{section}:{name}".format(**key) for key in spec["runSets"][0]["grouping"]}
    logged = {name for row in piece["history"] for name in row}
    logged |= {f"config:{name}.value" for name, value in piece["config"].items() if value is not None}
    logged |= {f"summary:{name}" for name, value in final_summary(piece).items() if value is not None}
    assert len(named) > 10
    assert named <= logged
    assert spec["runSets"][0]["filters"]["filters"][0]["value"] == piece["run"].run_group


def test_a_workspace_that_the_service_refuses_is_a_one_line_error(service, capsys):
    service.refuses = True
    assert main(["dashboard", "--entity", "team"]) == 1
    assert capsys.readouterr().err.splitlines()[-1].startswith(f"error: saving the workspace at {service.url} failed")


def test_a_run_continued_from_another_folder_is_not_averaged_with_whole_runs(tracked):
    def setting(run_dir):
        return {piece["config"]["setting"] for piece in wandb_pieces(run_dir)}

    flags = [*tracked, "--trainer.log_every_n_steps=4", *mishap("SIGTERM")]
    start = support.fit("start", *flags, "--trainer.max_steps=9", "--wandb.mode=disabled")
    continuing = [*flags, f"--ckpt_path={start}/checkpoints/last.ckpt"]
    support.fit("continued", *continuing, status=143)
    support.fit("continued", *continuing)
    first_row, settings = support.metrics("continued")[0], flatten(RunFolder("continued").read_config())
    assert first_row["round"] == 10  # a validation comes before the next logged round
    assert setting("continued") == {setting_name(settings, 7, 10)} != {setting_name(settings, 7)}


@pytest.mark.parametrize(("rho", "rule"), [("Pilots", "Pilots"), ("[0.5,0.6,0.7,0.8,0.9,0.9,1]", "listed")])
def test_a_rho_for_each_client_is_named_and_stays_off_the_numeric_axis(tracked, rho, rule):
    config = wandb_pieces(support.fit("run", *tracked, f"--model.channel.rho={rho}"))[0]["config"]
    assert (config["rho"], config["rho_rule"]) == (None, rule)
    assert f" rho={rule} K=7 " in config["setting"]


def test_the_setting_of_a_stored_run_has_the_name_that_its_release_gave_it():
    stored = RunFolder(support.CHECKOUT / "tests/stored/golden/edc662c/run").read_config()
    assert (
        setting_name(with_later_keys(flatten(stored)), stored["data"]["num_clients"])
        == "TruncatedInversion optimal rho=0.8 K=5 081e4129"
    )


def test_the_final_values_and_the_workspace_follow_the_tasks_metric(tracked, service):
    run_dir = support.fit(
        "run", *tracked, "--wandb.mode=offline", "--model.task=Regression", "--model.learning_rate=1e-3"
    )
    finals, summary = final_summary(wandb_pieces(run_dir)[0]), support.summary(run_dir)
    assert [finals[f"final/{name}"] for name in ("rmse", "r2", "accuracy")] == [
        summary["val/rmse"],
        summary["val/r2"],
        None,
    ]
    assert main(["dashboard", "--metric", summary["metric"]]) == 0
    (view,) = service.views
    assert [name in view["spec"] for name in ('"val/rmse"', '"summary:final/rmse"', "accuracy")] == [True, True, False]


def test_the_stages_of_a_round_are_in_the_config_and_their_columns_in_the_history_and_the_summary(tracked):
    flags = ["--model.transforms=TopK", "--model.error_feedback=true", "--model.selection=RoundRobin"]
    run_dir = support.fit("run", *tracked, *flags, "--model.scheme=Digital", "--trainer.max_steps=3")
    (piece,), summary = wandb_pieces(run_dir), support.summary(run_dir)
    config, finals = piece["config"], final_summary(piece)
    assert config.items() >= {"transforms": "TopK", "error_feedback": True, "selection": "RoundRobin"}.items()
    assert config["flags"]["model/transforms/share"] == 0.01
    assert config["setting"].startswith("Digital RoundRobin TopK error_feedback rho=0.9 K=7 ")
    assert piece["history"][0].keys() >= {"divergence/total", "aircomp/channel_uses", "aircomp/time_s"}
    assert [finals[f"final/{name}"] for name in ("divergence_total", "channel_uses", "time_s")] == [
        summary[column] for column in ("divergence/total", "aircomp/channel_uses", "aircomp/time_s")
    ]


def test_the_privacy_that_is_spent_is_a_curve_and_a_final_value(tracked):
    preset = f"--config={support.CHECKOUT}/callbacks/privacy.yaml"
    run_dir = support.fit("run", *tracked, preset, "--model.channel.rho=1", "--trainer.max_steps=3")
    (piece,), epsilons = wandb_pieces(run_dir), [row["privacy/epsilon"] for row in support.metrics(run_dir)]
    assert [row["privacy/epsilon"] for row in piece["history"][:3]] == epsilons
    assert final_summary(piece)["final/epsilon"] == epsilons[-1] > 0
