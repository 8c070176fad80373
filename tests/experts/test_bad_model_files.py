"""Files that are damaged, foreign, too large or hostile."""

import io
import json
import pickle
import zipfile
from base64 import b64encode
from pathlib import Path

import gymnasium
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from stable_baselines3 import DQN
from toys import load_expert, rezip

from adapmen_ray import AdapMenError
from adapmen_ray.experts import formats
from adapmen_ray.experts.formats import limits, native

CARTPOLE = gymnasium.make("CartPole-v1")


@pytest.fixture(scope="module")
def good(tmp_path_factory):
    folder = tmp_path_factory.mktemp("models")
    DQN("MlpPolicy", "CartPole-v1", buffer_size=10).save(folder / "dqn.zip")
    native.write(folder / "dqn.safetensors", formats.read_model(folder / "dqn.zip"), {})
    torch.save({"network.0.weight": torch.ones(2, 4), "network.0.bias": torch.ones(2)}, folder / "dqn.pt")
    return folder


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def saved(value, **options):
    file = io.BytesIO()
    torch.save(value, file, **options)
    return file.getvalue()


def test_no_file_runs_code(good, tmp_path):
    sprung = tmp_path / "sprung"
    pickle.loads(pickle.dumps(Trap(sprung)))
    sprung.unlink()  # It fails here if the trap does not work.

    weights = {"network.0.weight": Trap(sprung)}
    (tmp_path / "new.pt").write_bytes(saved(weights))
    (tmp_path / "old.pt").write_bytes(saved(weights, _use_new_zipfile_serialization=False))
    (tmp_path / "plain.pkl").write_bytes(pickle.dumps(weights))
    rezip(good / "dqn.zip", tmp_path / "weights.zip", {"policy.pth": saved(weights)})
    for name in ("new.pt", "old.pt", "plain.pkl", "weights.zip"):
        with pytest.raises(AdapMenError, match=f"{name}: .*could run code"):
            load_expert(tmp_path / name, CARTPOLE)
    with pytest.raises(AdapMenError, match=r"plain\.pkl: it names .*which VecNormalize does not use"):
        load_expert(good / "dqn.zip", CARTPOLE, expert_vecnormalize=str(tmp_path / "plain.pkl"))

    data = json.loads(zipfile.ZipFile(good / "dqn.zip").read("data"))
    trap = {":serialized:": b64encode(pickle.dumps(Trap(sprung))).decode()}
    trapped = {name: field | trap for name, field in data.items() if isinstance(field, dict) and trap.keys() & field}
    own_spaces = {name: data[name] for name in ("observation_space", "action_space")}
    rezip(good / "dqn.zip", tmp_path / "fields.zip", {"data": json.dumps(data | trapped | own_spaces)})
    assert load_expert(tmp_path / "fields.zip", CARTPOLE).has_q
    for name in own_spaces:
        rezip(good / "dqn.zip", tmp_path / "space.zip", {"data": json.dumps(data | {name: trapped[name]})})
        with pytest.raises(AdapMenError, match=r"space\.zip: .*space, which is not read"):
            load_expert(tmp_path / "space.zip", CARTPOLE)
    assert not sprung.exists()


@given(name=st.sampled_from(["dqn.zip", "dqn.safetensors", "dqn.pt"]), share=st.floats(0, 0.999))
def test_a_file_cut_anywhere_is_refused_by_name(good, name, share):
    whole = (good / name).read_bytes()
    (good / "cut").write_bytes(whole[: int(share * len(whole))])
    with pytest.raises(AdapMenError, match=r"cut: .*(cut short|not known)"):
        load_expert(good / "cut", CARTPOLE)


def test_foreign_files_are_refused_by_name(good, tmp_path):
    data = json.loads(zipfile.ZipFile(good / "dqn.zip").read("data"))
    data["policy_class"]["__module__"] = "my_lab.policies"
    rezip(good / "dqn.zip", tmp_path / "custom.zip", {"data": json.dumps(data)})
    rezip(good / "dqn.zip", tmp_path / "other.zip", {"policy.pth": None})
    (tmp_path / "page.zip").write_text("<html>Not found</html>")
    (tmp_path / "ppo.pt").write_bytes(saved({"actor.0.weight": torch.ones(2, 4)}))
    (tmp_path / "nan.pt").write_bytes(saved({"network.0.weight": torch.full((2, 4), torch.nan)}))
    (tmp_path / "norm.pt").write_bytes(saved(torch.load(good / "dqn.pt") | {"norm.weight": torch.ones(4)}))
    causes = {
        "custom.zip": "policy class, from my_lab.policies, is not supported",
        "other.zip": "format is not known",
        "page.zip": "format is not known",
        "ppo.pt": "not a CleanRL DQN",
        "nan.pt": "NaN",
        "norm.pt": "'norm.weight' is not part of a plain MLP",
    }
    for name, cause in causes.items():
        with pytest.raises(AdapMenError, match=f"{name}: .*{cause}"):
            load_expert(tmp_path / name, CARTPOLE)


@pytest.mark.parametrize("name", ["dqn.zip", "dqn.safetensors", "dqn.pt"])
def test_a_model_for_other_spaces_is_refused_by_name(good, name):
    with pytest.raises(AdapMenError, match=rf"{name} .*Box\(6,\)"):
        load_expert(good / name, gymnasium.make("Acrobot-v1"))


def test_the_size_limit_holds_for_unpacked_data_too(good, tmp_path, monkeypatch):
    with (tmp_path / "huge.zip").open("wb") as file:
        file.truncate(limits.MAX_BYTES + 2**20)
    with pytest.raises(AdapMenError, match=r"huge\.zip: it takes 513 MiB, and the limit is 512 MiB"):
        load_expert(tmp_path / "huge.zip", CARTPOLE)
    monkeypatch.setattr(limits, "MAX_BYTES", 2**20)
    rezip(good / "dqn.zip", tmp_path / "bomb.zip", {"padding": bytes(2**21)})
    (tmp_path / "view.pt").write_bytes(saved({"network.0.weight": torch.ones(1).expand(10**5, 10**5)}))
    for name in ("bomb.zip", "view.pt"):
        with pytest.raises(AdapMenError, match=f"{name}: unpacked, it takes"):
            load_expert(tmp_path / name, CARTPOLE)
