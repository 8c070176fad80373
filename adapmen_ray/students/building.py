"""Which network an architecture calls for."""

from adapmen_ray.students.architecture import Architecture
from adapmen_ray.students.memory_network import MemoryNetwork
from adapmen_ray.students.network import Network, StudentNetwork
from adapmen_ray.students.user_network import UserNetwork


def build_network(architecture: Architecture) -> Network:
    """In evaluation mode, which a trainer leaves only for its gradient steps."""
    network: Network
    if architecture.memory:
        network = MemoryNetwork(architecture)
    elif architecture.module is not None:
        network = UserNetwork(architecture, architecture.head.size)
    else:
        network = StudentNetwork(architecture)
    network.add_action_scale(architecture)
    return network.eval()
