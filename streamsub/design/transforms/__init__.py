"""Functions in a formula whose values may depend on all the rows used, a file for each."""

from streamsub.design.transforms.base import Transform
from streamsub.design.transforms.scale import Center, Scale

TRANSFORMS: dict[str, type[Transform]] = {"center": Center, "scale": Scale}
