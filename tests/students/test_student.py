import os
import pickle
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from gymnasium import spaces
from toys import Spaces, load_expert, samples_of, trained

from adapmen_ray import AdapMenError, load_student
from adapmen_ray.runs.student_file import write_student
from adapmen_ray.students.architecture import Architecture, StudentModel
from adapmen_ray.students.inference import forward_pass
from adapmen_ray.students.network import StudentNetwork
from adapmen_ray.students.student import Student
from adapmen_ray.students.torch_student import build_network
from adapmen_ray.students.tracing import graph_of


def on_images(shape):
    torch.manual_seed(0)
    architecture = Architecture(spaces.Box(0, 255, shape, np.uint8), spaces.Discrete(5), (16,))
    network = StudentNetwork(architecture)
    return StudentModel(architecture, graph_of(network, architecture), network.weights()), network


@pytest.mark.parametrize("shape", [(4, 84, 84), (45, 63, 3), (1, 50, 41)])
@pytest.mark.parametrize("count", [1, 7])
def test_a_student_acts_on_images_as_it_trains_also_after_pickling(shape, count):
    model, network = on_images(shape)
    frames = np.random.default_rng(0).integers(256, size=(count, *shape), dtype=np.uint8)
    wanted = network.infer({"observation": frames})
    np.testing.assert_allclose(forward_pass(model.graph, model.weights)({"observation": frames}), wanted, atol=1e-5)
    student = pickle.loads(pickle.dumps(Student(model)))
    assert student.act(frames).tolist() == wanted.argmax(1).tolist()


SEEN = {
    "vector": spaces.Box(-3, 3, (5,)),
    "table": spaces.Box(-3, 3, (2, 3)),
    "bytes": spaces.Box(0, 255, (2, 24, 24), np.uint8),
    "channels last": spaces.Box(0, 255, (24, 24, 3), np.uint8),
    "floats": spaces.Box(0, 1, (2, 24, 24)),
}


@pytest.mark.parametrize("seen", SEEN.values(), ids=SEEN)
@pytest.mark.parametrize(
    "options", ["", "centre_images", "centre_images whiten_channels", "batch_norm", "scale_actions", "phase_inputs"]
)
def test_any_student_acts_the_same_as_an_expert_and_in_torch(tmp_path, seen, options):
    torch.manual_seed(0)
    actions = spaces.Box(np.float32([-2, -np.inf]), np.float32([2, np.inf]))
    architecture = Architecture(seen, actions, (16,), **dict.fromkeys(options.split(), True))
    network = build_network(architecture)
    for buffer in network.buffers():  # Fresh statistics change nothing, which would hide a step that is left out.
        if buffer.is_floating_point():
            buffer += torch.rand_like(buffer)
    write_student(tmp_path, StudentModel(architecture, graph_of(network, architecture), network.weights()))
    observations = samples_of(seen)
    as_expert = load_expert(tmp_path, Spaces(seen, actions)).act(observations)
    np.testing.assert_allclose(as_expert, load_student(tmp_path).act(observations), atol=1e-4)
    inputs = architecture.input_layout.encode(observations)
    np.testing.assert_allclose(as_expert, architecture.head.decode(network.infer(inputs)), atol=1e-4)


def test_an_image_student_needs_no_torch_and_leaves_no_telemetry(tmp_path):
    model, _ = on_images((4, 84, 84))
    write_student(tmp_path, model)
    (home := tmp_path / "home").mkdir()
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("ORT_", "XDG_"))}
    script = "import sys, adapmen_ray; adapmen_ray.load_student(sys.argv[1]); assert 'torch' not in sys.modules"
    subprocess.run([sys.executable, "-c", script, tmp_path], env=environment | {"HOME": str(home)}, check=True)
    assert not list(home.iterdir())


@pytest.mark.parametrize("name", ["convolutions.0.weight", "convolutions.2.bias", "layers.0.weight"])
def test_an_image_student_with_a_misshapen_layer_is_refused(tmp_path, name):
    model, _ = on_images((4, 84, 84))
    write_student(tmp_path, replace(model, weights=model.weights | {name: model.weights[name][1:]}))
    with pytest.raises(AdapMenError, match="damaged"):
        load_student(tmp_path)


@pytest.mark.parametrize("student", [{"module": "plugins:twice_normalised"}, {"memory": "gru"}, {"memory": 2}], ids=str)
def test_weights_that_begin_equal_stay_apart_in_the_graph(student):
    with trained(student=student, steps=200) as training:
        trainer = training._learner.actor.resident._learner.trainer
        inputs = {name: values.numpy() for name, values in trainer.take_inputs(trainer.labels, None).items()}
        in_torch = trainer.student.infer(inputs)
        np.testing.assert_allclose(forward_pass(trainer.graph, trainer.student.weights())(inputs), in_torch, atol=1e-4)
