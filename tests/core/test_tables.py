"""The learner's tables take many rows at once, and grow as they fill."""

from types import SimpleNamespace

import numpy as np
import pyarrow.parquet as pq
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from adapmen_ray.core.asking import Novelty
from adapmen_ray.core.buffer import Buffer
from adapmen_ray.core.timeline import NOWHERE, Timeline
from adapmen_ray.core.trainer import gains_from_bfloat16
from adapmen_ray.runs.label_log import LabelLog
from adapmen_ray.runs.labels import from_column


@given(st.integers(1, 40), st.lists(st.integers(0, 30), min_size=1, max_size=8))
def test_a_buffer_holds_its_newest_rows_in_at_most_twice_their_room(capacity, counts):
    buffer, values = Buffer(capacity, torch.device("cpu")), np.arange(sum(counts))
    for part in np.split(values, np.cumsum(counts)[:-1]):
        buffer.add({"number": part})
        assert len(buffer._columns["number"].values) <= min(2 * len(buffer), capacity)
    assert buffer.rows()["number"].tolist() == values[-capacity:].tolist()


@given(st.integers(1, 30), st.lists(st.lists(st.integers(0, 3), min_size=1, max_size=40), min_size=1, max_size=5))
def test_a_timeline_links_each_step_to_its_neighbours_in_the_ring(capacity, rounds):
    timeline, episodes, steps = Timeline(capacity), [], []
    for batch in rounds:
        for episode in batch:
            steps.append(episodes.count(episode))
            episodes.append(episode)
        timeline.add({"episode": np.array(batch), "step": np.array(steps[-len(batch) :])})
    kept = np.arange(len(steps))[-capacity:]
    place_of = {(episodes[place], steps[place]): place for place in kept}
    for offset, found in ((-1, timeline.previous(kept)), (1, timeline.following(kept))):
        assert found.tolist() == [place_of.get((episodes[place], steps[place] + offset), NOWHERE) for place in kept]
    attached = timeline.attach({"episode": np.array(episodes), "step": np.array(steps)}, 0)
    assert attached.tolist() == [NOWHERE] * kept[0] + kept.tolist()


@pytest.mark.parametrize("count", [3, 200])
def test_novelty_takes_in_any_number_of_rows_as_a_new_fit_would(count):
    old, new = np.split(np.random.default_rng(0).standard_normal((50 + count, 6), np.float32), [50])
    novelty = Novelty(extras := Novelty.fit(old.astype(float), len(old)))
    novelty.add(SimpleNamespace(features=new, chosen=np.ones(count, bool)))
    wanted = np.linalg.inv(np.linalg.inv(extras["precision"]) + new.T @ new)
    np.testing.assert_allclose(novelty._precision, wanted, atol=1e-6)


def test_novelty_stays_positive_after_many_states_far_from_every_label():
    generator = np.random.default_rng(0)
    novelty = Novelty(Novelty.fit(generator.normal(size=(500, 3)) @ generator.normal(size=(3, 64)), 500))
    for features in 1000 * (generator.normal(size=64) + 0.01 * generator.normal(size=(300, 1, 64))):
        novelty.add(SimpleNamespace(features=np.float32(features), chosen=np.ones(1, bool)))
    assert np.linalg.eigvalsh(novelty._precision).min() > 0


def test_a_gpu_uses_reduced_precision_only_for_images_and_large_networks(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_bf16_supported", lambda including_emulation: True)
    cases = ((False, 25_000 * 1024), (True, 25_000), (False, 10**7 * 1024))
    assert [gains_from_bfloat16(torch.device("cuda"), *case) for case in cases] == [False, True, True]


@pytest.mark.parametrize("has_instructions", [False, True])
def test_the_cpus_instructions_decide_the_precision_of_the_cpu_alone(monkeypatch, has_instructions):
    monkeypatch.setattr(torch.cpu, "_is_avx512_bf16_supported", lambda: has_instructions)
    assert gains_from_bfloat16(torch.device("cpu"), True, 25_000) == has_instructions
    assert not gains_from_bfloat16(torch.device("cpu"), False, 10**7 * 1024)
    assert not gains_from_bfloat16(torch.device("meta"), True, 25_000)


def test_a_label_file_compresses_only_the_columns_that_shrink(tmp_path):
    noise = np.random.default_rng(0).standard_normal((1000, 50), np.float32)
    rows, log = {"episode": np.zeros(1000, int), "noise": noise, "zeros": 0 * noise + 1}, LabelLog(tmp_path)
    log.write(1, rows, "{}")
    file = pq.ParquetFile(log.file(1))
    assert [file.metadata.row_group(0).column(n).compression for n in range(3)] == ["ZSTD", "UNCOMPRESSED", "ZSTD"]
    np.testing.assert_array_equal(from_column(file.read()["noise"], [50]), noise)
