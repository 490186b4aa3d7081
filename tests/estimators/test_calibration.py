import numpy as np
import pytest

import streamsub
from streamsub.objective.calibration import Calibration
from tests.support import make_frame, write_parts


@pytest.mark.parametrize(
    ("formula", "family", "levels"),
    [
        ("y ~ a + g + h", "poisson", 12),
        ("y ~ 0 + h + a:g + b:h", "poisson", 12),
        ("y ~ a + g + h", "softmax", 6),
        ("y ~ a + g + h", "poisson", 320),
    ],
)
def test_the_gradients_variance_is_that_of_its_residuals(tmp_path, monkeypatch, formula, family, levels):
    found, quick = [], Calibration.gradient_variance

    def compare(calibration, model, matrix, gradient):
        columns = matrix.times(np.eye(matrix.width))
        residuals = np.array([calibration.residuals(each * x) for each in gradient for x in columns])
        found.append((quick(calibration, model, matrix, gradient), residuals @ residuals.T))
        assert matrix.shape.compact == (levels > 300)
        return found[-1][0]

    monkeypatch.setattr(Calibration, "gradient_variance", compare)
    frame = make_frame(60_000, family).assign(h=[f"h{n % levels}" for n in range(60_000)])
    streamsub.fit(write_parts(frame, tmp_path, 6), formula, family, size=8000, pilot_size=4000, seed=0)
    variance, twin = found[0]
    np.testing.assert_allclose(np.asarray(variance), twin, atol=1e-10 * twin.max())
