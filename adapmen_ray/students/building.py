"""Which network an architecture calls for."""

from adapmen_ray.students.architecture import Architecture
from adapmen_ray.students.memory_network import MemoryNetwork
from adapmen_ray.students.network import Network, StudentNetwork
from adapmen_ray.students.user_network import UserNetwork


def build_network(architecture: Architecture) -> Network:
    """In evaluation mode, which a trainer leaves only for its gradient steps."""
    if architecture.memory:
        return MemoryNetwork(architecture).eval()
    if architecture.module is not None:
        return UserNetwork(architecture, architecture.head.size).eval()
    return StudentNetwork(architecture).eval()
