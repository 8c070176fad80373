"""The student standardises its inputs by the statistics of its labels."""

import numpy as np

from adapmen_ray.students.normalizer import Normalizer


def test_an_input_that_only_rounds_around_zero_is_not_magnified():
    normalizer = Normalizer(np.full(3, np.inf))
    normalizer.add(np.float32([[1e-39, 1e-20, 1e-9], [-1e-39, -1e-20, -1e-9]]))
    np.testing.assert_allclose(normalizer.mean_and_scale()[1], [0.1, 0.1, 3e-9], rtol=1e-5)
