"""For `ray submit` and `ray job submit`. It takes the words of `adapmen train`, and runs the main job without any."""

import sys

from adapmen_ray.cli.main import main

sys.exit(main(["train", *(sys.argv[1:] or ["metadrive", "actors=8"])]))
