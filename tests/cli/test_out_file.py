"""What each command's `--out` may replace."""

import shutil
from pathlib import Path

import onnx
import pytest

STORED = Path(__file__).parents[1] / "stored"
GUESS = ["env=toys:Guess-v0", "expert=toys:first_sign"]
COMMANDS = {
    "mine.onnx": ["export", "run"],
    "mine.c": ["export", "run"],
    "mine.html": ["report", "run"],
    "mine.webp": ["replay", "run"],
    "mine.parquet": ["expert", "record", *GUESS, "episodes=1"],
    "mine.safetensors": ["expert", "fit-q", *GUESS, "steps=200", "updates=100"],
}


@pytest.fixture(autouse=True)
def run(cartpole_run, tmp_path):
    return Path(shutil.copytree(cartpole_run, tmp_path / "run"))


def contents_of(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("name", COMMANDS)
def test_a_users_file_is_replaced_only_by_force_and_a_commands_own_always(adapmen, name):
    command = [*COMMANDS[name], "--out", name]
    for text in (b"", b"\xff mine"):
        Path(name).write_bytes(text)
        code, _, errors = adapmen(*command)
        assert code == 1 and "--force" in errors and Path(name).read_bytes() == text
    assert adapmen(*command, "--force")[0] == 0 and Path(name).read_bytes() != text
    assert adapmen(*command)[0] == 0


@pytest.mark.parametrize("name", COMMANDS)
def test_not_even_force_writes_over_a_run_or_a_folder(adapmen, run, name):
    before = contents_of(run)
    Path(name).symlink_to("run/summary.json")
    Path("shortcut").symlink_to("run/labels")
    Path("folder", name).mkdir(parents=True)
    stored = ["run/clip.webp"] if name.endswith("webp") else ["run/config.yaml", "shortcut/../metrics.parquet"]
    for out in (*stored, name, f"run/labels/{name}", f"shortcut/{name}", f"folder/{name}"):
        code, _, errors = adapmen(*COMMANDS[name], "--out", out, "--force")
        assert code == 1 and ("is a folder" if "folder" in out else "belongs to the run") in errors, out
    assert contents_of(run) == before


def test_a_runs_folder_is_its_own_also_where_it_links_elsewhere(adapmen, run):
    (run / "labels").symlink_to((run / "labels").rename("elsewhere").absolute())
    assert "belongs to the run" in adapmen("export", "run", "--out", "run/labels/round-0000001.parquet", "--force")[2]


@pytest.mark.parametrize("command", [["compare", "cartpole"], ["expert", "train", "env=CartPole-v1"]], ids=str)
def test_a_command_that_writes_a_folder_keeps_out_of_a_runs_own(adapmen, command):
    assert "belongs to the run" in adapmen(*command, "--out", "run/labels/more")[2]


def test_a_student_is_not_replaced_by_its_export(adapmen, run):
    shutil.copy(run / "student.safetensors", "alone")
    assert "the student itself" in adapmen("export", "alone", "--out", "alone", "--force")[2]
    assert "the student itself" in adapmen("export", "run", "--out", "run/student.safetensors", "--force")[2]


@pytest.mark.parametrize(("out", "mine"), [("main.h", "main.c"), ("main.c", "main.h")])
def test_nothing_is_written_if_one_of_a_pair_is_refused(adapmen, out, mine):
    Path(mine).write_text("int main(void);")
    assert f"{mine} already exists" in adapmen("export", "run", "--out", out)[2]
    assert Path(mine).read_text() == "int main(void);" and not Path(out).exists()


@pytest.mark.parametrize("target", ["mine.txt", "missing", "link.onnx"])
def test_force_replaces_a_link_and_never_its_target(adapmen, target):
    Path("mine.txt").write_text("mine")
    Path("link.onnx").symlink_to(target)
    assert "as a link" in adapmen("export", "run", "--out", "link.onnx")[2]
    assert adapmen("export", "run", "--out", "link.onnx", "--force")[0] == 0
    assert not Path("link.onnx").is_symlink() and Path("mine.txt").read_text() == "mine"
    assert not Path("missing").exists()


def test_the_default_paths_are_guarded_too(adapmen, run):
    for mine in (run / "student.onnx", Path("report.html")):
        mine.write_text("mine")
    assert "already exists" in adapmen("export", "run")[2]
    assert "already exists" in adapmen("report", "run", STORED / "run-3-verdict")[2]
    assert adapmen("report", "run")[0] == adapmen("report", "run", "--out", "run/report.html")[0] == 0
    assert "belongs to the run" in adapmen("report", STORED / "run-3-verdict", "--out", "run/report.html")[2]


def test_a_file_of_the_same_format_from_elsewhere_is_kept(adapmen, run):
    assert adapmen("export", "run", "--out", "mine.onnx")[0] == 0
    model = onnx.load("mine.onnx")
    model.producer_name = "onnx.quantize"
    onnx.save(model, "mine.onnx")
    Path("mine.html").write_text((run / "report.html").read_text().replace("AdapMen: ", "AdapMen: a comparison on "))
    shutil.copy(run / "clip.webp", "mine.webp")
    shutil.copy(run / "student.safetensors", "mine.safetensors")
    shutil.copy(run / "metrics.parquet", "mine.parquet")
    for name in COMMANDS.keys() - {"mine.c"}:
        assert "already exists" in adapmen(*COMMANDS[name], "--out", name)[2], name


@pytest.mark.parametrize("name", ["mine.parquet", "mine.safetensors"])
def test_what_cost_queries_is_replaced_only_under_the_same_settings(adapmen, name):
    assert adapmen(*COMMANDS[name], "--out", name)[0] == 0
    assert "already exists" in adapmen(*COMMANDS[name], "seed=1", "--out", name)[2]
