"""Track the actors' and the learner's memory, and the learner's round time, over ten times MetaDrive's usual steps."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.common import job_of, local_ray, megabytes, training_of

TENTHS, ACTORS = 10, 2


if __name__ == "__main__":
    usual = job_of("metadrive").settings.steps
    # Every step is stored, so that the buffer fills.
    words = f"metadrive actors={ACTORS} steps={TENTHS * usual} store=queries label_budget=null"
    print("steps  episodes  actor MB  learner MB  learner ms per round")
    with local_ray(ACTORS), tempfile.TemporaryDirectory() as out, training_of(words, Path(out)) as training:
        for tenth in range(1, TENTHS + 1):
            rounds = [training.run_round()]
            while rounds[-1]["env_steps"] < tenth * usual:
                rounds.append(training.run_round())
            milliseconds = 1000 * np.median([each["seconds_learning"] for each in rounds])
            sizes = f"{megabytes('RolloutActor'):9.0f} {megabytes('LearnerActor'):11.0f}"
            print(f"{rounds[-1]['env_steps']:7,} {rounds[-1]['episodes']:7} {sizes} {milliseconds:21.0f}", flush=True)
