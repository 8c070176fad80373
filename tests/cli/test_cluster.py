"""These tests cover how a command starts Ray."""

import sys

import pytest
import ray

from adapmen_ray.local_ray import ray_for


@pytest.mark.parametrize("missing", ["function", "module"])
def test_ray_is_started_even_if_it_no_longer_has_what_we_patch(monkeypatch, missing):
    calls = []
    monkeypatch.setattr(ray, "is_initialized", lambda: False)
    monkeypatch.setattr(ray, "init", lambda **_: calls.append("init"))
    monkeypatch.setattr(ray, "shutdown", lambda: calls.append("shutdown"))
    if missing == "function":
        monkeypatch.delattr("ray._private.services.start_api_server")
    else:
        monkeypatch.setitem(sys.modules, "ray._private.services", None)
    with ray_for(True):
        assert calls == ["init"]
    assert calls == ["init", "shutdown"]
