"""ONNX Runtime on one thread, for students and for ONNX experts."""

import os
from typing import Any


def open_session(model: bytes) -> Any:
    # Its official builds report to Microsoft, unless this is set before they load.
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 4
    return onnxruntime.InferenceSession(model, options, providers=["CPUExecutionProvider"])
