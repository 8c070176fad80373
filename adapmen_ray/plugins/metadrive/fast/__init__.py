"""The fast simulator plays the same episodes as stock MetaDrive, without the bookkeeping that the task never reads.

Bullet still does the physics and casts every ray that can hit. Everything here leans on MetaDrive's internals, so it
is used only with the versions on which the tests and the benchmark have shown the two to agree.
"""

CHECKED_VERSIONS = {"metadrive-simulator": ("0.4.3",), "panda3d": ("1.10.13",)}
