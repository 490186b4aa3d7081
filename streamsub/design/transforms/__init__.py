"""Functions in a formula whose values may depend on all the rows used."""

from streamsub.design.transforms.bands import Cut, QCut
from streamsub.design.transforms.base import Transform
from streamsub.design.transforms.factors import Lump
from streamsub.design.transforms.polynomial import Poly
from streamsub.design.transforms.scale import Center, Scale
from streamsub.design.transforms.splines import BSpline, CyclicSpline, NaturalSpline

TRANSFORMS: dict[str, type[Transform]] = {
    "center": Center,
    "scale": Scale,
    "poly": Poly,
    "bs": BSpline,
    "cr": NaturalSpline,
    "cc": CyclicSpline,
    "cut": Cut,
    "qcut": QCut,
    "lump": Lump,
}
