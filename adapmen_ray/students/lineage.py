"""Line up a run with an earlier student, whose weights and labels it takes over on `resume` or `student.init`.

A network knows its inputs by position. So the run keeps that student's order of keys, whatever the environment's is.
"""

from dataclasses import replace
from typing import Any

from adapmen_ray.errors import AdapMenError
from adapmen_ray.spaces.description import describe, rebuild
from adapmen_ray.spaces.layout import name_of
from adapmen_ray.spaces.nesting import in_order_of, leaves_of
from adapmen_ray.students.architecture import Architecture


def lined_up(architecture: Architecture, earlier: Architecture | None, is_resumed: bool) -> Architecture:
    """Return the architecture with its observations laid out as the earlier student's were."""
    if earlier is None:
        return architecture
    space = in_order_of(architecture.env_observation_space, earlier.env_observation_space)
    present = replace(architecture, env_observation_space=space, integer_images=earlier.integer_images)
    if is_resumed:
        for kind, attribute in (("observation", "env_observation_space"), ("action", "action_space")):
            old, new = (
                [name_of(kind, path) for path, _ in leaves_of(getattr(each, attribute))] for each in (earlier, present)
            )
            if old != new:
                raise AdapMenError(
                    f"This run's labels have {', '.join(old)}, and the environment now has {', '.join(new)}. "
                    "Give it the old keys again, or train a new run."
                )
    # Labels hold bytes as bytes, and a student that does not centre its images divides only bytes by 255.
    before, now = (each.input_layout.leaves for each in (earlier, present))
    has_other_frames = any(before[path].dtype != now[path].dtype for path in before.keys() & now.keys())
    if has_other_frames and (is_resumed or not earlier.centre_images):
        raise AdapMenError(
            "The environment's images have changed between uint8 and another type since the earlier student was "
            "trained. Declare them as they were, or train a new student."
        )
    return present


def arrangement_of(architecture: Architecture) -> dict[str, Any]:
    """Return, as plain data, what a checkpoint without a student file must keep for `rearranged`."""
    both = {name: describe(getattr(architecture, name)) for name in ("env_observation_space", "action_space")}
    return both | {"integer_images": architecture.integer_images}


def rearranged(architecture: Architecture, arrangement: dict[str, Any]) -> Architecture | None:
    """Return the architecture as a checkpoint had it, or None if that makes no difference."""
    ordered: dict[str, Any] = {
        name: in_order_of(getattr(architecture, name), rebuild(arrangement[name]))
        for name in ("env_observation_space", "action_space")
        if name in arrangement
    }
    earlier = replace(architecture, **arrangement | ordered)
    before, now = (
        (list(each.label_layout.leaves), list(dict(leaves_of(each.action_space))), each.input_layout.images)
        for each in (earlier, architecture)
    )
    return None if before == now else earlier
