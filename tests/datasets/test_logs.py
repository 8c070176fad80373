"""`data=` takes logs as people have them, and says what is doubtful about them."""

import io
import itertools
import json
import pickle
import time

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest
from gymnasium import spaces
from log_files import WRITERS, write_csv, write_minari, write_npz
from PIL import Image
from toys import read_labels, settings_of, trained
from variations import Cart, Spot, brighter_side, driver, episodes_of

from adapmen_ray.datasets.sources import read_episodes
from adapmen_ray.errors import AdapMenError
from adapmen_ray.findings import Findings

PLANE, FORCE = spaces.Box(-np.inf, np.inf, (2,)), spaces.Box(-9, 9, (1,))
PAIR = spaces.Dict([("velocity", FORCE), ("position", FORCE)])
SEEN, ACTS = np.array([[1.5, -2], [1250.5, 4], [5, 0.25], [7, 8]]), np.array([[0.5], [-1], [2], [3]])
CLEAN = "obs_0,obs_1,action,done\n1.5,-2,0.5,0\n1250.5,4,-1,1\n5,0.25,2,0\n7,8,3,1\n"
LABELLED = "note,obs_0,obs_1,action,done\n{},1.5,-2,0.5,0\n{},1250.5,4,-1,1\n{},5,0.25,2,0\n{},7,8,3,1\n"
FOLLOWED = "obs,action,next_obs,done\n1,0,{},0\n2,0,{},1\n4,0,{},1\n"
QUICK = {"env": "variations:Cart-v0", "method": "bc", "steps": 40, "round_steps": 40, "learner.updates": 2}


@pytest.fixture(autouse=True)
def minari_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))


def read(path, seen=PLANE, actions=FORCE, keys=None, **columns):
    """Return the rows, and the codes of the findings."""
    with Findings().collecting() as findings:
        stated = settings_of(data_columns=columns).data_columns
        data = read_episodes(str(path), stated).in_spaces(seen, actions, keys)
        data.report(data.layout.leaves, needs_episodes=False)
    return data.rows, [each.code for each in findings.found]


def saved(folder, content=None, **arrays):
    if content is None:
        np.savez(folder / "log.npz", **arrays)
        return folder / "log.npz"
    (folder / "log.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / "log.csv"


def assert_is_the_log(rows, codes):
    assert (rows["observation"].tolist(), rows["action"].tolist()) == (SEEN.tolist(), ACTS.tolist())
    assert (rows["step"].tolist(), rows["episode"].tolist(), codes) == ([0, 1, 0, 1], [0, 0, 1, 1], [])


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        ("\ufeff" + CLEAN).replace("\n", "\r\n"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        ("Größe der Läufe;;;\n\n" + CLEAN.replace(",", ";").replace(".", ",") + ";;;\nEnde").encode("cp1252"),
        CLEAN.replace(",", ";").replace(".", ",").replace("1250", "1.250"),
        CLEAN.replace("1250.5", '"1,250.5"').replace("-2", "−2").replace(",0\n", ",FALSE\n").replace(",1\n", ",TRUE\n"),
        "# " + CLEAN.replace(",", " "),
        CLEAN.replace("obs_0,obs_1,action,done", "Obs 0 (m), Obs 1 [m/s], Action, Done"),
        CLEAN.replace("\n5,", "\nobs_0,obs_1,action,done\n\n5,"),
        ',state,act,episode\n0,[ 1.5 -2. ],[0.5],a\n1,"[1250.5, 4]",[-1],a\n2,[5 0.25],[2],b\n3,[7 8],[3],b\n',
        "ep,step,obs_x,obs_y,u,action\n0,0,1.5,-2,x,0.5\n1,0,5,0.25,x,2\n0,1,1250.5,4,x,-1\n1,1,7,8,x,3\n0,2,9,9,x,\n",
        CLEAN.replace("\n5,", "\n9,9,,\n5,"),
        CLEAN + "Total,10.25,4.5,2\n",
        LABELLED.replace("note", "episode").format("1", "1.0", "\uff12", "2"),
        LABELLED.format("#1", "sum", '"1,2"', "mean"),
        LABELLED.format("mean", "mean", "mean", "mean"),
        LABELLED.format('"1,2"', "1.5", '5" pipe', '"two\nlines"'),
        LABELLED.format(*"abcd") + "Total,1264,10.25,4.5,\nMean,316,2.56,1.13,\n",
        LABELLED.format("a;1;2", "b;3;4", "c;5;6", "d;7;8"),
        LABELLED.format(*['"a, b"'] * 4).replace(",", ", "),
        "Run 3 of the state and action log\nRate,100\n\n" + CLEAN.replace("\n5,", "\n  \n,,,\n# run 2, seed 5\n5,"),
        "Seen,,Done,\n" + CLEAN.replace("done\n", "done\nm,[1/s],N,-\n"),
        "The log of one cart\n" + CLEAN.replace(",", "   ").replace("\n", " \n  "),
        CLEAN.replace("\n", ",\n").replace("done,", "done").replace("\n", "\r"),
        'obs|action|done\n"array([ 1.5,\n -2. ], dtype=float32)"|0.5|no\n(1250.5, 4)|-1|yes\n[5,.25]|2|no\n[7 8]|3|yes',
    ],
    ids=itertools.count(),
)
def test_a_csv_as_people_save_it_gives_the_same_steps(tmp_path, content):
    assert_is_the_log(*read(saved(tmp_path, content)))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("0.25", "0.2s"), "line 4: the column 'obs_1' has '0.2s'"),
        (CLEAN.replace("0.25", ""), r"line 4: the observation .* has an empty cell"),
        (CLEAN.replace("0.5,0\n", ",0\n"), r"line 2: the action .* has an empty cell"),
        (CLEAN.replace("0.25", "0,25"), "line 4 has 5 cells"),
        ("obs_0;obs_1;action\n1,250;2;3\n4;5;6\n", "decimals or thousands"),
        (CLEAN.partition("\n")[2], "has no header"),
        (CLEAN.replace("obs_1", "obs_0"), "more than once"),
        ("obs_0,obs_1,action\n1,2,(0.5)\n3,4,(1.5)\n", "which is not a number"),
        (CLEAN.replace("action", "force"), r"no column for the action.*'force'.*data_columns.action="),
        (CLEAN.replace("done", "obs_2"), r"has the shape \(3,\), but the observation is Box\(2,\)"),
        ("obs_0,obs_1,action\n", "no rows"),
        (pickle.dumps({"obs": SEEN}), "a pickle, which is never loaded"),
        (b"PK\x03\x04 cut off", "Copy it again"),
        (CLEAN.replace("done\n", "done\nnan,nan,nan,nan\n"), "line 2: the action .* NaN"),
        (CLEAN.replace("0.25", "1e300"), "line 4: the observation .* is not in Box"),
        (CLEAN + "NaN,NaN,NaN,NaN\n", "line 6: the observation .* NaN"),
        (CLEAN + "9,9,,\n9,9,,\n", "line 7: the action .* empty"),
        (CLEAN.replace("1.5,", "#DIV/0!,"), "line 2: the column 'obs_0' has '#DIV/0!'"),
        (CLEAN.replace("5,0.25,2,0", "ERR,ERR,ERR,ERR"), "line 4: the column 'action' has 'ERR'"),
        (CLEAN.replace("5,0.25,2,0", "5;0.25;2;0"), "line 4 has 1 cells"),
        (CLEAN.replace("\n5,", "\n#5,"), "line 4 starts with #"),
        (CLEAN.removesuffix(",1\n"), "line 5 has 3 cells"),
        (CLEAN.replace(",0\n", ",0,9\n").replace(",1\n", ",1,9\n"), "line 2 has 5 cells"),
        ("1,2,3,0\n" + CLEAN, "no header above the numbers on line 1"),
        (LABELLED.format('"a\nb"', "c", "d", "e").replace("0.25", "x"), "line 5: the column 'obs_1' has 'x'"),
        (LABELLED.format("a", "Subtotal", "c", "d"), "line 3 starts with 'Subtotal'"),
        (LABELLED.format(*"abcd") + "Sum,1264,10.25,1,\n", "line 6 starts with 'Sum'"),
        ('obs_0,obs_1,action,note\n1,2,3,a\n4,5,6,"b\n7,8,9,c\n', "line 3 opens a quote"),
        (LABELLED.format("a", '"b', "c", "d"), "line 3 opens a quote"),
        ('obs_0,obs_1,action\n1.125,2,3\n"1,2",5,6\n', "line 2: .*'1.125', whose point or comma"),
        ('obs_0,obs_1,action\n0.5,2,3\n"1,2",5,6\n0.25,2,3\n', "line 3: .*'1,2', whose decimal mark"),
        ('obs_0,obs_1,action\n0.5,2,3\n"1,250",5,6\n', "line 3: .*decimals or thousands"),
        ("obs_0;obs_1;action\n1.250;0,5;3\n4;5;6\n", "line 2: .*'1.250', whose point or comma"),
        ("time;obs_0;obs_1;action\n0,1;1.250;2;3\n0,2;4;5;6\n", "line 2: .*'1.250', whose point or comma"),
        ("obs_0;obs_1;action;note\n1,250;2;3;1,2\n4;5;6;1,2\n", "line 2: .*'1,250', whose point or comma"),
        ("obs_0,obs_1,action\n1'2,2,3\n4,5,6\n", "line 2: .*not a number"),
        ("obs;action\n[1,5 2];1\n[2,5 3];2\n", "line 2: .*commas may mark decimals"),
        ("obs,action\n[1 2],1\n[3 4 5],2\n[6 7],3\n", "line 3: .*other rows have 2 numbers"),
        ("ep,obs_0,obs_1,action\n1,1,2,3\n,4,5,6\n2,7,8,9\n", "line 3: 'ep' is empty"),
        ("ep,obs_0,obs_1,action\n1,1,2,3\n1,4,5,6\n2,7,8,\n", "line 4: the action .* empty"),
    ],
    ids=itertools.count(),
)
def test_a_log_that_cannot_be_used_is_refused_with_its_cause(tmp_path, content, message):
    with pytest.raises(AdapMenError, match=message):
        read(saved(tmp_path, content))


@pytest.mark.parametrize(
    "content",
    [
        'obs_0,obs_1,action,note\n1.125,2,1,"1,2"\n2.250,0.5,0,\n',
        "obs_0;obs_1;action;note\n1.125;2;1;1,2\n2.250;0.5;0;1,2\n",
        "obs_0;obs_1;action;note\n1,125;2;1;1.2\n2,250;0,5;0;1.2\n",
        'obs_0,obs_1,action\n"1,125",2,1\n"2,250","0,5",0\n',
    ],
    ids=itertools.count(),
)
def test_only_the_columns_that_are_read_settle_a_decimal_mark(tmp_path, content):
    assert read(saved(tmp_path, content))[0]["observation"].tolist() == [[1.125, 2], [2.25, 0.5]]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (("2x", "3", "5"), "line 2: the column 'next_obs' has '2x'"),
        (("", "3", "5"), "line 2: the next_observation .* has an empty cell"),
        (("2", "3", "inf"), "line 4: the next_observation .* infinity"),
        (("2", "1e300", "5"), "line 3: the next_observation .* is not in Box"),
    ],
)
def test_a_bad_next_observation_is_refused_with_its_line(tmp_path, cells, message):
    with pytest.raises(AdapMenError, match=message):
        read(saved(tmp_path, FOLLOWED.format(*cells)), FORCE)


def test_a_next_observation_is_used_whole_or_not_at_all(tmp_path):
    rows, _ = read(saved(tmp_path, FOLLOWED.format("2.5", "", "5")), FORCE)
    assert rows["next_observation"].tolist() == [[2.5], [2], [5]]
    with pytest.raises(AdapMenError, match="next_observation has 3 rows, and there are 4"):
        read(saved(tmp_path, obs=SEEN, acts=ACTS, next_obs=SEEN[1:]))
    file = saved(tmp_path, obs=SEEN, acts=ACTS, next_state=np.ones((4, 5)))
    assert read(file)[0]["next_observation"][:3].tolist() == SEEN[1:].tolist()
    with pytest.raises(AdapMenError, match=r"'next_state' has the shape \(5,\)"):
        read(file, next_observation="next_state")


def test_one_observation_column_with_true_and_false_as_actions_is_read(tmp_path):
    rows, _ = read(saved(tmp_path, "obs,action\n0.5,True\n-1,False\n"), FORCE, spaces.Discrete(2))
    assert (rows["observation"].tolist(), rows["action"].tolist()) == ([[0.5], [-1]], [1, 0])


def test_texts_and_names_of_episodes_stay_as_they_are_written(tmp_path):
    texts, space = ["007", "yes", "1.50", "None"], spaces.Text(9, charset="0157.Nenosy")
    lines = [f"{text},1,{2**60 + row // 2}" for row, text in enumerate(texts)]
    rows, _ = read(saved(tmp_path, "\n".join(["obs,action,episode", *lines])), space)
    np.testing.assert_array_equal(
        rows["observation"], read(saved(tmp_path, obs=texts, acts=ACTS), space)[0]["observation"]
    )
    assert rows["episode"].tolist() == [0, 0, 1, 1]


def test_whatever_is_left_out_is_named(tmp_path, caplog):
    (tmp_path / "more").mkdir()
    saved(tmp_path, CLEAN.replace("\n5,", "\n9,9,,\nsensor lost\n5,") + "Total,19.25,4.5,2\n")
    with caplog.at_level("WARNING", "adapmen_ray"):
        assert_is_the_log(*read(tmp_path))
    assert "left out: more." in caplog.text and "left out: 5, 8." in caplog.text and "log.csv, line 4." in caplog.text


@pytest.mark.slow
def test_a_million_rows_are_read_quickly_and_exactly(tmp_path):
    numbers, steps = np.random.default_rng(0).normal(size=(3, 10**6)), np.arange(10**6)
    columns = {"obs_0": numbers[0], "obs_1": numbers[1], "action": numbers[2] > 0, "ep": steps // 100, "step": steps}
    pyarrow.csv.write_csv(pa.table(columns), tmp_path / "log.csv")
    start = time.process_time()
    rows, _ = read(tmp_path / "log.csv", actions=spaces.Discrete(2))
    assert time.process_time() - start < 15
    np.testing.assert_array_equal(rows["observation"], numbers[:2].T.astype(np.float32))
    np.testing.assert_array_equal(rows["action"], numbers[2] > 0)


@pytest.mark.parametrize("name", ["demo_1_retry", "demo_1"])
def test_an_hdf5_episode_that_would_be_passed_over_is_refused(tmp_path, name):
    with h5py.File(tmp_path / "log.h5", "w") as file:
        file["data/demo_0/obs"], file["data/demo_0/actions"], file["stats/actions"] = SEEN, ACTS, [0.0]
    assert len(read(tmp_path / "log.h5")[0]["step"]) == 4
    with h5py.File(tmp_path / "log.h5", "a") as file:
        if name == "demo_1":
            file["data/demo_1"] = h5py.ExternalLink("other.h5", "demo")
        else:
            file.copy("data/demo_0", f"data/{name}")
    with pytest.raises(AdapMenError, match=f"'{name}/?' seems to be an episode"):
        read(tmp_path / "log.h5")


def test_arrays_lose_no_row_and_no_column_unsaid(tmp_path):
    with pytest.raises(AdapMenError, match=r"row 0: the action \[nan\]"):
        read(saved(tmp_path, obs=SEEN, acts=[np.nan, 1, 2, 3], dones=[1, 0, 0, 1]))
    with pytest.raises(AdapMenError, match="row 3: 'episode' is empty"):
        read(saved(tmp_path, obs=SEEN, acts=ACTS, episode=[0, 0, 1, np.nan]))
    pq.write_table(pa.table([SEEN.tolist(), ACTS[:, 0], -ACTS[:, 0]], ["obs", "act", "act"]), tmp_path / "log.parquet")
    with pytest.raises(AdapMenError, match=r"'act' is there more than once"):
        read(tmp_path / "log.parquet")
    with h5py.File(tmp_path / "log.h5", "w") as file:
        for number in range(5):
            file[f"demo_{number}/obs"], file[f"demo_{number}/actions"] = SEEN, ACTS[:2]
    (message,) = read_episodes(str(tmp_path / "log.h5")).in_spaces(PLANE, FORCE).doubts.messages.values()
    assert "demo_2 (observation has 4, action has 2), and in 2 more episodes" in message


@pytest.mark.parametrize(
    "arrays",
    [
        {"observations": SEEN, "actions": ACTS[:, 0], "terminals": [0, 1, 0, 0], "timeouts": [0, 0, 0, 1]},
        {"states": SEEN[:, None], "action": ACTS, "episode_starts": [True, False, True, False]},
        {"obs": SEEN, "action": ACTS, "episode_ends": [2, 4], "infos": np.array([{}] * 4)},
        {"obs": np.insert(SEEN, [2, 4], 9, 0), "acts": ACTS, "indices": [2], "terminal": [True, False]},
    ],
    ids=["d4rl", "starts", "ends", "imitation"],
)
def test_the_usual_layouts_of_arrays_give_the_same_steps(tmp_path, arrays):
    rows, codes = read(saved(tmp_path, **arrays))
    assert_is_the_log(rows, codes)
    assert rows["terminated"].tolist() == [False, "terminal" in arrays or "terminals" in arrays, False, False]
    assert rows["next_observation"][1].tolist() == ([9, 9] if "indices" in arrays else SEEN[1].tolist())


def test_a_folder_of_files_is_read_in_the_order_of_their_numbers(tmp_path):
    for name, part in (("episode_10", slice(2, 4)), ("episode_9", slice(2))):
        with h5py.File(tmp_path / f"{name}.hdf5", "w") as file:
            file["observations/qpos"], file["action"] = SEEN[part], ACTS[part]
    assert_is_the_log(*read(tmp_path))


def test_pickled_arrays_are_never_loaded(tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "sprung"), "w")

    with pytest.raises(AdapMenError, match="'obs' holds pickled Python objects"):
        read(saved(tmp_path, obs=np.array([Trap()] * 4), acts=ACTS))
    assert not (tmp_path / "sprung").exists()


def test_stated_columns_win_and_a_guessed_order_is_reported(tmp_path):
    file = saved(tmp_path, CLEAN.replace("obs_0,obs_1,action,done", "v,x,force,over"))
    assert_is_the_log(*read(file, observation=["v", "x"], action="force", done="over"))
    assert_is_the_log(*read(file, PAIR, observation={"position": "x", "velocity": "v"}, action="force", done="over"))
    with pytest.raises(AdapMenError, match="Did you mean 'force'"):
        read(file, observation=["v", "x"], action="forse")
    with pytest.raises(AdapMenError, match=r"Did you mean 'observation\.position'"):
        read(file, PAIR, observation={"positon": "x"})
    file = saved(tmp_path, obs=SEEN[:, ::-1], acts=ACTS, dones=[0, 1, 0, 1])
    assert read(file, PAIR)[1] == ["guessed-columns"]
    assert read(file, PAIR, observation="obs")[1] == []
    assert_is_the_log(*read(file, PAIR, observation={"position": "obs[:1]", "velocity": "obs[1:2]"}))
    assert read(saved(tmp_path, CLEAN.replace("obs_0,obs_1", "obs_v,obs_p")))[1] == ["guessed-columns"]


def test_choices_may_be_one_hot_and_must_exist(tmp_path):
    choices = spaces.Discrete(3, start=1)
    assert read(saved(tmp_path, obs=SEEN, acts=np.eye(3)[[2, 0, 1, 1]]), PLANE, choices)[0]["action"].tolist() == [
        3,
        1,
        2,
        2,
    ]
    with pytest.raises(AdapMenError, match=r"row 2: the action 0 is not in Discrete"):
        read(saved(tmp_path, obs=SEEN, acts=[1, 2, 0, 3]), PLANE, choices)


def with_values(readings, values):
    return np.concatenate([values, readings[len(values) :]])


@pytest.mark.parametrize(
    ("centre", "strays"), [(0, [-999] * 6), (0, [-999, -999, 65535, 65535]), (0, [1e30]), (1013, [-999] * 150)]
)
def test_markers_of_missing_readings_are_reported(tmp_path, centre, strays):
    usual = np.random.default_rng(0).normal(size=200)
    seen = np.column_stack([usual, with_values(centre + usual, strays)])
    assert read(saved(tmp_path, obs=seen, acts=usual))[1] == ["data-stray-values"]
    if not centre:
        actions = with_values(usual, strays)
        assert read(saved(tmp_path, obs=np.column_stack([usual, usual]), acts=actions))[1] == ["data-stray-values"]


def test_real_jumps_are_not_taken_for_markers(tmp_path):
    random = np.random.default_rng(0)
    usual = random.normal(size=200)
    columns = {
        "contacts": with_values(usual / 100, random.uniform(200, 500, 9)),
        "one collision": with_values(usual, [400]),
        "heavy tail": 30 * random.standard_cauchy(200),
        "absent object": with_values(400 + usual, [0] * 20),
        "settles after a reset": with_values(820 + usual / 100, [900] * 5),
        "switch": with_values(np.zeros(200), [255] * 5),
        "out of range": with_values(usual, [1e4] * 20),
    }
    file = saved(tmp_path, obs=np.column_stack(list(columns.values())), acts=usual)
    assert read(file, spaces.Box(-np.inf, 1e4, (len(columns),)))[1] == []


def test_actions_in_another_unit_are_reported(tmp_path):
    assert read(saved(tmp_path, obs=SEEN, acts=57 * ACTS))[1] == ["data-far-actions"]
    assert read(saved(tmp_path, obs=SEEN, acts=5 * ACTS))[1] == []


@pytest.mark.parametrize("write", WRITERS[3:], ids=["hdf5", "minari"])
def test_an_episode_whose_columns_differ_in_length_is_cut_and_reported(tmp_path, write):
    env = Cart()
    first, (seen, actions, rewards) = episodes_of(env, 2)
    rows, codes = read(
        write(tmp_path, [first, (seen, actions[:-2], rewards)], env), env.observation_space, env.action_space
    )
    assert (rows["step"].tolist(), codes) == ([*range(10), *range(8)], ["uneven-episode"])
    with pytest.raises(AdapMenError, match="observation has 4, action has 2"):
        read(saved(tmp_path, obs=SEEN, acts=ACTS[:2]))


def test_frames_come_in_any_form_and_only_jpeg_is_reported(tmp_path):
    env = Spot()
    (episode,) = episodes_of(env, 1, brighter_side)
    frames, actions, both = np.array(episode[0][:10]), episode[1], (env.observation_space, env.action_space)

    def encoded(kind):
        files = [io.BytesIO() for _ in frames]
        for frame, file in zip(frames, files, strict=True):
            Image.fromarray(frame).save(file, kind)
        images = [{"bytes": file.getvalue(), "path": ""} for file in files]
        pq.write_table(pa.table({"observation.image": images, "action": actions}), tmp_path / f"{kind}.parquet")
        return tmp_path / f"{kind}.parquet"

    for file in (encoded("png"), saved(tmp_path, obs=frames.transpose(0, 3, 1, 2) / 255, acts=actions)):
        rows, codes = read(file, *both)
        assert np.array_equal(rows["observation"], frames) and codes == []
    assert read(encoded("jpeg"), *both)[1] == read(write_minari(tmp_path, [episode], env), *both)[1] == ["lossy-frames"]
    rows, codes = read(saved(tmp_path, obs=frames, acts=actions), Spot("float32", 1).observation_space, both[1])
    np.testing.assert_allclose(rows["observation"], frames.reshape(10, -1) / 255, atol=1e-6)


@pytest.mark.parametrize("write", [write_csv, write_minari], ids=["csv", "minari"])
def test_a_log_needs_only_the_keys_that_the_student_sees(tmp_path, write):
    episodes = [([{"position": each["position"]} for each in seen], *rest) for seen, *rest in episodes_of(Cart())]
    values = QUICK | {"data": str(write(tmp_path, episodes, Cart(keys=["position"]))), "student.keys": ["position"]}
    with trained(tmp_path / "run", driver, **values | {"method": "adapmen", "query_budget": 5}) as training:
        training.test()
    assert training.findings.found == () and training.metrics["labels"] == 45
    positions = [each["position"] for episode in episodes for each in episode[0][:10]]
    np.testing.assert_array_equal(read_labels(tmp_path / "run")["observation"][:40, -4:-2], positions)
    for data in (values["data"], str(tmp_path / "run")):
        with pytest.raises(AdapMenError, match="'goal'"), trained(**QUICK, data=data, **{"student.keys": ["goal"]}):
            pass


@pytest.mark.parametrize(
    ("kwargs", "method"), [({"unit": 100.0}, "bc"), ({"unit": 0.001}, "bc"), ({"offset": 40.0}, "dagger")], ids=str
)
def test_values_far_from_the_environments_are_reported(tmp_path, kwargs, method):
    data = write_npz(tmp_path, episodes_of(Cart(**kwargs), 8, lambda each: driver(each, **kwargs)), None)
    with trained(None, driver, **QUICK | {"data": str(data), "method": method}) as training:
        (finding,) = training.findings.found
    assert finding.code == "data-far-values" and "of the key 'position'" in finding.message


def test_texts_that_the_environment_never_shows_are_reported(tmp_path):
    file = write_csv(tmp_path, episodes_of(Cart()), None)
    file.write_text(file.read_text().replace("to the", "To the"))
    with trained(**QUICK, data=str(file)) as training:
        (finding,) = training.findings.found
    assert finding.code == "data-far-values" and "texts of the key 'order'" in finding.message


def test_a_student_with_memory_is_told_that_a_log_has_no_episodes(tmp_path):
    data = read_episodes(str(saved(tmp_path, obs=SEEN, acts=ACTS))).in_spaces(PLANE, FORCE)
    with Findings().collecting() as findings:
        data.report([()], needs_episodes=True)
    assert [each.code for each in findings.found] == ["no-episode-ends"]


@pytest.mark.slow
def test_a_refused_log_leaves_nothing_in_the_way_and_stated_columns_are_stored(adapmen, tmp_path):
    file = saved(tmp_path, x=np.random.default_rng(0).normal(0, 0.03, (20, 4)), u=[0, 1] * 10)
    words = ["train", "env=CartPole-v1", "method=bc", f"data={file}", "steps=40", "learner.updates=2", "--out", "run"]
    words += ["eval.episodes=0", "eval.points=0", "eval.clip=false", "data_columns.action=u"]
    assert "no column for the observation" in adapmen(*words)[2]
    assert adapmen(*words, "data_columns.observation=x")[0] == adapmen("resume", "run", "steps=80")[0] == 0
    assert json.loads((tmp_path / "run/summary.json").read_text())["labels"] == 20


@pytest.mark.slow
def test_a_q_is_fitted_to_a_log_as_to_a_recording(adapmen, tmp_path):
    from safetensors.numpy import load_file

    record = ["env=Pendulum-v1", "expert=toys:Damper", "episodes=2", "max_steps=20", "--out", "ours.parquet"]
    assert adapmen("expert", "record", *record)[0] == 0
    rows = read_episodes("ours.parquet").rows
    saved(tmp_path, obs=rows["observation"], acts=rows["action"], rews=rows["reward"], dones=rows["truncated"])
    fit = ["expert", "fit-q", "updates=100", "--out"]
    assert "Name its environment" in adapmen(*fit, "log.q", "data=log.npz")[2]
    assert adapmen(*fit, "log.q", "data=log.npz", "env=Pendulum-v1")[0] == 0
    assert adapmen(*fit, "ours.q", "data=ours.parquet")[0] == 0
    np.testing.assert_equal(load_file("log.q"), load_file("ours.q"))
