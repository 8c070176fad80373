"""Time the image learner's round on MsPacman against its bare network on a ready batch, on one thread."""

from collections.abc import Callable
from time import perf_counter

import numpy as np
import torch
from torch import nn

from benchmarks.common import show, training_of

REPEATS = 9


def bare_update(layers: nn.Module, batch: torch.Tensor) -> Callable[[], None]:
    gradient = torch.ones_like(layers(batch))
    return lambda: layers(batch).backward(gradient)


def milliseconds(work: Callable[[], object], calls: int) -> float:
    started = perf_counter()
    for _ in range(calls):
        work()
    return 1000 * (perf_counter() - started) / calls


def show_other_ways(convolutions: nn.Module, batch: torch.Tensor) -> None:
    """Time other ways to run the convolutions against the usual one: float32, channels last and one thread."""
    usual = bare_update(convolutions, batch)
    ways = {
        "with the channels first": bare_update(convolutions, batch.contiguous()),
        "in bfloat16": torch.autocast("cpu", torch.bfloat16, cache_enabled=False)(usual),
        "compiled": bare_update(torch.compile(convolutions), batch),
        "on two threads": lambda: (torch.set_num_threads(2), usual(), torch.set_num_threads(1)),
    }
    for name, work in ways.items():
        work()
        show(
            f"the convolutions' time {name}",
            [milliseconds(work, 10) / milliseconds(usual, 10) for _ in range(REPEATS)],
            unit="×",
        )


if __name__ == "__main__":
    with training_of("atari-mspacman actors=0") as training:
        for _ in range(10):
            training.run_round()
        trainer, learner = training._learner.actor.resident._learner.trainer, training.settings.learner
        student, generator = trainer.new_student().train(), np.random.default_rng(0)
        convolutions = student.image_encoders()[0].convolutions
        batch = torch.randn(learner.batch_size, 4, 84, 84).contiguous(memory_format=torch.channels_last)
        dense = bare_update(nn.Sequential(*student.layers), convolutions(batch).flatten(1).detach().requires_grad_())
        rows = []
        for _ in range(REPEATS):
            with torch.autocast("cpu", torch.bfloat16, trainer._mixed_precision, cache_enabled=False):
                bare = [milliseconds(work, learner.updates) for work in (bare_update(convolutions, batch), dense)]
            update = milliseconds(lambda: trainer.train(learner.updates, 1, generator), 1) / learner.updates
            rows.append([*bare, update, 1000 * training.run_round()["seconds_learning"] / learner.updates])
    in_convolutions, in_dense, in_update, in_round = np.transpose(rows)
    show("the convolutions alone, forward and back", in_convolutions, ".1f", " ms")
    show("the dense layers alone", in_dense, ".1f", " ms")
    show("an update, with its data and Adam", in_update, ".1f", " ms")
    show("an update, with its part of the round", in_round, ".1f", " ms")
    show("share of the bare convolutions' rate", in_convolutions / in_round)
    show("share of the bare network's rate", (in_convolutions + in_dense) / in_round)
    show_other_ways(convolutions, batch)
