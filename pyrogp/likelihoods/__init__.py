"""How observations depend on a Gaussian process: likelihoods for any model, and a base for your own."""

from pyrogp.likelihoods.amounts import GammaLikelihood, LogNormalLikelihood, TweedieLikelihood
from pyrogp.likelihoods.base import Likelihood
from pyrogp.likelihoods.continuous import GaussianLikelihood, StudentTLikelihood, VolatilityLikelihood
from pyrogp.likelihoods.counts import (
    NegativeBinomialLikelihood,
    PoissonLikelihood,
    ZeroInflatedNegativeBinomialLikelihood,
    ZeroInflatedPoissonLikelihood,
)
from pyrogp.likelihoods.hurdle import Hurdle
from pyrogp.likelihoods.labels import (
    BernoulliLikelihood,
    BetaLikelihood,
    BinomialLikelihood,
    OrdinalLikelihood,
)
from pyrogp.likelihoods.ordered_probit import OrderedProbit
from pyrogp.likelihoods.tweedie import Tweedie

__all__ = [
    "BernoulliLikelihood",
    "BetaLikelihood",
    "BinomialLikelihood",
    "GammaLikelihood",
    "GaussianLikelihood",
    "Hurdle",
    "Likelihood",
    "LogNormalLikelihood",
    "NegativeBinomialLikelihood",
    "OrderedProbit",
    "OrdinalLikelihood",
    "PoissonLikelihood",
    "StudentTLikelihood",
    "Tweedie",
    "TweedieLikelihood",
    "VolatilityLikelihood",
    "ZeroInflatedNegativeBinomialLikelihood",
    "ZeroInflatedPoissonLikelihood",
]
