"""What a release wrote must open in every later one. The files in stored/ never change: add new ones beside them."""

import json
import pickle
import shutil
from pathlib import Path

import faulty
import numpy as np
import pyarrow as pa
import pytest
from consoles import Client, running
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from toys import draws_from, read_labels

from adapmen_ray import load_student
from adapmen_ray.core.messages import join_rows
from adapmen_ray.fleet.repair import repaired
from adapmen_ray.runs.folder import RunFolder
from adapmen_ray.runs.label_log import LabelLog
from adapmen_ray.runs.labels import from_column, to_table
from adapmen_ray.runs.worst_outcomes import read_worst

STORED = Path(__file__).parents[1] / "stored"


@pytest.mark.slow
@pytest.mark.parametrize("stored", sorted(STORED.glob("run-*")), ids=lambda path: path.name)
def test_a_stored_run_scores_the_same_and_goes_on(adapmen, tmp_path, stored):
    run = shutil.copytree(stored, tmp_path / "run")
    before = json.loads((run / "summary.json").read_text())
    scores = json.loads(adapmen("evaluate", run, "--json")[1])["student"]
    assert {key: scores[key] for key in before["student"]} == pytest.approx(before["student"], abs=1e-5)
    assert adapmen("report", run)[0] == 0
    code, _, errors = adapmen("resume", run, "steps=600")
    after = json.loads((run / "summary.json").read_text())
    assert (code, "damaged" in errors) == (0 if after["verdict"] in (None, "met") else 3, False)
    assert after["labels"] == len(read_labels(run)["step"]) >= before["labels"]
    assert after["env_steps"] == 600 > before["env_steps"]
    assert RunFolder(run).read_version() == 3


@pytest.mark.parametrize("stored", sorted(STORED.glob("episodes-?.parquet")), ids=lambda path: path.name)
def test_a_stored_recording_still_teaches(adapmen, tmp_path, stored):
    words = ["env=CartPole-v1", "method=bc", f"data={stored}", "steps=200", "eval.points=0", "eval.episodes=1"]
    assert adapmen("train", *words, "--out", "run")[0] == 0
    assert len(read_labels(tmp_path / "run")["step"]) == 50


@pytest.mark.slow
@pytest.mark.parametrize("stored", sorted(STORED.glob("camera-episodes-*")), ids=lambda path: path.name)
@pytest.mark.parametrize("flatten", ["true", "false"])
def test_a_stored_recording_with_a_camera_teaches_either_kind_of_student(adapmen, tmp_path, stored, flatten):
    words = ["env=toys:Guess-v0", "env_kwargs.observations=camera", "method=bc", f"data={stored}", "steps=200"]
    assert adapmen("train", *words, f"student.flatten={flatten}", "learner.updates=2", "--out", "run")[0] == 0
    assert ("observation/camera" in read_labels(tmp_path / "run")) == (flatten == "false")


@pytest.mark.parametrize("stored", sorted(STORED.glob("student-*.pickle")), ids=lambda path: path.name)
def test_a_pickled_student_acts_as_it_did(stored):
    student = pickle.loads(stored.read_bytes())
    wanted = json.loads((STORED / f"{stored.stem[:9]}-actions.json").read_text())[stored.stem]
    np.testing.assert_allclose([student(each) for each in draws_from(student.observation_space, 8)], wanted, atol=1e-5)


@pytest.mark.parametrize(("version", "wanted"), [(2, [0.3194001, 0.2189283]), (3, [0.4104485, 0.4760742])])
def test_a_student_with_an_image_of_integers_acts_as_it_did(version, wanted):
    observation = {"depth": np.arange(400).reshape(20, 20, 1) % 10, "order": "go", "speed": [0.5]}
    student = load_student(STORED / f"depth-student-{version}.safetensors")  # Version 2 flattened such an image.
    np.testing.assert_allclose(student(observation), wanted, atol=1e-5)


@pytest.mark.parametrize("version", [4, 5])
def test_a_student_with_every_kind_of_layer_for_images_acts_as_it_did(version):
    student = load_student(STORED / f"chain-student-{version}.safetensors")
    np.testing.assert_allclose(student(np.arange(1200).reshape(20, 20, 3) % 251), [1.999998, 8.942714], atol=1e-5)


def test_a_student_with_a_shortcut_acts_as_it_did():
    student = load_student(STORED / "run-5-rival")
    np.testing.assert_allclose(student([0.1, -0.2, 0.3, 0.4]), [0.0817715, -0.0777765, 0.7363873], atol=1e-5)


def test_a_pickled_torch_module_acts_as_its_student_does():
    policy, student = (
        pickle.loads((STORED / "torch-module-2.pickle").read_bytes()),
        load_student(STORED / "run-2-memory"),
    )
    observations = student._layout.stack(draws_from(student.observation_space))
    np.testing.assert_allclose(policy(observations)[0].detach(), student.act(observations), atol=1e-5)


def test_the_journal_of_a_run_that_was_killed_in_its_first_round_still_gives_its_answers(adapmen, tmp_path):
    faulty.prepare()
    assert adapmen("resume", shutil.copytree(STORED / "killed-run-1", tmp_path / "run"))[0] == 0
    summary = json.loads((tmp_path / "run/summary.json").read_text())
    assert (summary["labels"], summary["lost_queries"], len(faulty.calls())) == (19, 1, 16)


def test_a_stored_verdict_and_its_episodes_are_read_whole(adapmen):
    assert adapmen("report", STORED / "run-3-verdict", "--out", "page.html")[0] == 0
    assert "Verdict: undecided" in Path("page.html").read_text()
    assert "as in the test" in adapmen("replay", STORED / "run-3-verdict", "--out", "worst.webp")[1]


def test_a_stored_requirement_of_success_still_counts_any_step(tmp_path):
    run = shutil.copytree(STORED / "run-3-verdict", tmp_path / "run")
    for file in run.glob("config*.yaml"):
        file.write_text(file.read_text().replace("  success: null", "  success: 0.9"))
    limits = RunFolder.open(run).read_settings().require.limits
    assert (limits["success_once"], "success" in limits) == (0.9, False)
    assert RunFolder.open(STORED / "run-4").read_settings().require.limits == {"success": 0.5, "info.spill": 1}


def test_a_run_whose_settings_were_edited_down_is_not_taken_for_an_old_one(tmp_path):
    folder = RunFolder(shutil.copytree(STORED / "run-4", tmp_path / "run"))
    folder.config.write_text("env: CartPole-v1\nexpert: cartpole\nrequire.success: 0.5\neval.episodes: 20\n")
    for is_marker_lost in (False, True):
        if is_marker_lost:
            folder.marker.unlink()
        settings = repaired(folder.path).read_settings()
        assert (settings.require.limits, settings.eval.episodes, settings.student.flatten) == (
            {"success": 0.5},
            20,
            None,
        )


def test_an_old_run_stays_old_when_it_is_edited_or_has_lost_its_marker(tmp_path):
    folder = RunFolder(shutil.copytree(STORED / "run-3-verdict", tmp_path / "run"))
    folder.config.write_text(folder.config.read_text().replace("  success: null", "  success: 0.9"))
    folder.marker.unlink()
    repaired(folder.path)
    folder.config.write_text(folder.config.read_text() + "terminated_means: crash\n")
    settings = folder.read_settings()
    assert (settings.require.success, settings.require.success_once, settings.terminated_means) == (None, 0.9, "crash")


def test_stored_worst_outcomes_are_read_or_found_again_in_an_earlier_run():
    assert read_worst(RunFolder.open(STORED / "run-4")) == {"return": -1000, "info.spill": 3}
    assert read_worst(RunFolder.open(STORED / "run-3-verdict"))["info.motor.energy"] == 10


def test_stored_derived_labels_come_back_with_their_rounds():
    log = LabelLog(STORED / "run-2-plans/labels")
    derived = join_rows(batch.derived for batch in log.read_after(0))
    assert len(derived["ahead"]) == 3 * 89
    np.testing.assert_allclose(derived["action"], -0.4 * derived["observation"], atol=1e-5)


def test_a_stored_q_still_gates(adapmen, tmp_path):
    words = ["cartpole", f"expert_q={STORED / 'q-1.safetensors'}", "steps=400", "eval.points=0", "eval.episodes=1"]
    assert adapmen("train", *words, "eval.clip=false", "--out", "run")[0] == 0
    assert json.loads((tmp_path / "run/summary.json").read_text())["gate"] == "q"
    assert np.ptp(read_labels(tmp_path / "run")["gap"]) > 0


def test_a_persons_stored_run_goes_on_with_their_minutes(tmp_path):
    folder = RunFolder.open(shutil.copytree(STORED / "person-run-1", tmp_path / "run"))
    before = folder.read_summary()
    folder.checkpoint.unlink()  # So that the last rounds come from the label files.
    with running(folder.path, resumed=folder.request_to_resume("steps=40")) as run, Client(run.link) as client:
        client.play()
        after = run.summary()
    assert (before["labels"], after["labels"]) == (30, 40)
    assert after["human_minutes"] > before["human_minutes"] > 0


@given(
    arrays.arrays(
        st.sampled_from([bool, np.uint8, np.int8, np.int64, np.float16, np.float32, np.float64]),
        st.tuples(st.integers(0, 20)) | st.tuples(st.integers(0, 20), st.integers(1, 3), st.integers(1, 3)),
    ),
    st.sampled_from([1, 2, -1]),
)
def test_a_column_of_labels_keeps_its_values_and_its_type(values, stride):
    values = values[::stride]
    column = to_table({"column": values})["column"]
    np.testing.assert_array_equal(from_column(column, values.shape[1:]), values, strict=True)
    assert values.ndim > 1 or column.type == pa.array(values).type
