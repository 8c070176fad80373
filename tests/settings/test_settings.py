import codecs
import json
import runpy
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from adapmen_ray import AdapMenError
from adapmen_ray.methods.lookup import RunSettings
from adapmen_ray.settings import yaml_text
from adapmen_ray.settings.sources import from_words, preset_names

CLEAN = "# Café\nenv: CartPole-v1\nexpert: cartpole\nsteps: 10000\nlearner:\n  lr: 0.0001\n"


def read(tmp_path, content, *words):
    path = tmp_path / "my settings.yaml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return from_words([str(path), *words], RunSettings)


@pytest.mark.parametrize(
    "content",
    [
        codecs.BOM_UTF8 + CLEAN.encode(),
        *(f"\ufeff{CLEAN}".encode(encoding) for encoding in ("utf-16-le", "utf-16-be")),
        *(CLEAN.replace("\n", ending) for ending in ("\r\n", "\r", "  \n", "\n\n")),
        *(CLEAN.replace("10000", number) for number in ("10_000", "1e4", "010000", '"10000"')),
        CLEAN.replace("0.0001", "1e-4"),
        CLEAN.replace("learner:\n  lr", "learner.lr"),
        CLEAN + "eval:\n#  episodes: 3\n",
    ],
)
def test_a_file_as_people_save_it_reads_as_a_clean_one(tmp_path, content):
    assert read(tmp_path, content) == read(tmp_path, CLEAN)
    assert read(tmp_path, content).learner.lr == 1e-4


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "steps: 5\n", "line 7: 'steps' is already set on line 4"),
        (CLEAN + "learner.lr: 5\n", "line 7: 'learner.lr' is already set on line 6"),
        (CLEAN + "eval:\n\tepisodes: 3\n", "line 8: a tab"),
        (CLEAN + "seed: many\n", "line 7: seed='many'"),
        (CLEAN + "actors: yes\n", "line 7: actors=True"),
        (CLEAN + "  rl: 1\n", "line 7: 'learner.rl' is not a setting"),
        (CLEAN + "eval: 3\n", "line 7: 'eval' is a group"),
        (CLEAN + "threshold: {p: .nan}\n", "finite"),
        (CLEAN + "x: !!python/object/apply:os.getcwd []\n", "line 7: could not determine a constructor"),
        *((CLEAN.encode(encoding), "Save it as UTF-8") for encoding in ("utf-16-le", "utf-16-be", "utf-32", "cp1252")),
        (CLEAN.replace("\n", " \t\n"), "line 2: a tab"),
        (CLEAN.replace("env: ", "env:\xa0"), "no-break spaces"),
        (CLEAN.replace("  lr", "\xa0\xa0lr"), "line 6: '\xa0\xa0lr' is not a setting"),
        pytest.param(CLEAN + "x: [" + "0," * 400_000 + "]", "10,000 values", id="too many values"),
        (CLEAN + "x: " + "[" * 5000, "nested 20 deep"),
        (CLEAN + "x: &x [*x]", "aliases included"),
        ("a0: &a0 [1]\n" + "".join(f"a{n}: &a{n} [*a{n - 1}, *a{n - 1}]\n" for n in range(1, 40)), "aliases included"),
        pytest.param("#" * 1_000_001, "over 1,000,000 bytes", id="too large"),
        ("", "holds no settings"),
    ],
)
def test_a_bad_file_is_refused_with_its_line_and_cause(tmp_path, content, message):
    with pytest.raises(AdapMenError) as caught:
        read(tmp_path, content)
    assert message in str(caught.value)


def test_later_words_win_and_leave_the_rest_of_a_group(tmp_path):
    settings = read(
        tmp_path, CLEAN, "learner.updates=3", "steps=1", "steps=2", "env_kwargs.g=1e1", "student.hidden=[8]"
    )
    assert (settings.learner.lr, settings.learner.updates, settings.steps) == (1e-4, 3, 2)
    assert (settings.env_kwargs, settings.student.hidden) == ({"g": 10.0}, (8,))


def test_a_path_in_a_file_is_found_beside_that_file(tmp_path):
    (tmp_path / "my expert.py").touch()
    assert read(tmp_path, CLEAN.replace("cartpole", "my expert.py:act")).expert == f"{tmp_path}/my expert.py:act"


@given(
    st.dictionaries(
        st.text("abc", min_size=1),
        st.one_of(st.text("01e._-: #x'"), st.integers(), st.floats(allow_nan=False), st.booleans(), st.none()),
    )
)
def test_what_is_written_reads_back_the_same(values):
    assert json.dumps(yaml_text.parse(yaml_text.dump(values), "text")[0]) == json.dumps(values)


@pytest.mark.parametrize("name", preset_names())
def test_every_preset_is_valid(name):
    assert from_words([name], RunSettings).steps > 0


def test_the_settings_page_is_up_to_date(capsys):
    root = Path(__file__).parents[2]
    runpy.run_path(root / "scripts/settings_reference.py")
    assert capsys.readouterr().out == (root / "docs/settings.md").read_text(encoding="utf-8")
