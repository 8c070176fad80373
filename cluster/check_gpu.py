"""Ends a GPU node's set-up if torch cannot use its GPU, so that nobody pays for one that lies idle."""

import sys

from adapmen_ray.fleet.devices import cuda_trouble

sys.exit((trouble := cuda_trouble()) and f"THE GPU CANNOT BE USED. {trouble}")
