"""Opening what was saved."""

from collections.abc import Callable

from pyrogp.results import storage
from pyrogp.results.delta_prediction import DeltaPrediction
from pyrogp.results.fit import Fit
from pyrogp.results.linked import LinkedPrediction
from pyrogp.results.panels import AxisLabels
from pyrogp.results.prediction import Prediction

#: What rebuilds each kind of file from its content.
RESTORERS: dict[str, Callable[[dict], Fit | Prediction]] = {
    "fit": Fit._restore,
    Prediction._kind: Prediction._restore,
    LinkedPrediction._kind: LinkedPrediction._restore,
    DeltaPrediction._kind: DeltaPrediction._restore,
}


def load(path: storage.PathLike) -> Fit | Prediction:
    """Open a :class:`Fit` or :class:`Prediction` saved by this or any earlier release. No code is run.

    Raises:
        ValueError: If the file is damaged, foreign, or from a newer release.

    Example:
        >>> x = np.linspace(0, 1, 30)
        >>> y = np.sin(5 * x) + 0.1 * np.random.default_rng(0).standard_normal(30)
        >>> SpatialGP().fit(x, y, method="map").save("fit.npz")
        >>> pyrogp.load("fit.npz").method
        'map'
    """
    kind, content = storage.read(path)
    if kind == "checkpoint":
        raise ValueError(f"{path} is a checkpoint. Repeat the call that made it, which returns the fit.")
    try:
        labels = content.pop("labels", {})
        restored = RESTORERS[kind](content)
        if isinstance(restored, Prediction):
            restored._labels = AxisLabels(**labels)
        return restored
    except (KeyError, TypeError) as error:
        raise ValueError(
            f"{path} holds a {kind} that this release cannot open ({error}). It may need a newer pyrogp."
        ) from None
