"""Runs an exported student with memory. It needs ONNX Runtime and the environment, and nothing of ours.

python examples/onnx_loop.py runs/mine/student.onnx popgym:popgym-PositionOnlyCartPoleEasy-v0
"""

import os
import sys

os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")

import gymnasium
import numpy as np
import onnxruntime

session, env = onnxruntime.InferenceSession(sys.argv[1]), gymnasium.make(sys.argv[2])
state_size = session.get_inputs()[-1].shape[1]

for episode in range(3):
    observation, _ = env.reset(seed=episode)
    state, total, ended = np.zeros((1, state_size), np.float32), 0.0, False  # Each episode starts from zeros.
    while not ended:
        inputs = {"observation": observation[None].astype(np.float32), "state": state}
        actions, state = session.run(["action", "next_state"], inputs)
        if np.isnan(actions).any() or np.any(actions == np.iinfo(np.int32).min):  # An ONNX file cannot raise an error.
            sys.exit(f"The student gives no action for {observation}.")
        observation, reward, terminated, truncated, _ = env.step(actions[0])
        total, ended = total + reward, terminated or truncated
    print(f"{total:.2f}")
