"""Joint draws of the errors of kriging: what a draw of the field adds to the kriged mean."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions.utils import lazy_property

from pyrogp.distributions.nngp.conditionals import Conditionals, Factor
from pyrogp.distributions.nngp.weights import KrigingWeights
from pyrogp.geometry.grouping import block_cost
from pyrogp.kernels import covariance
from pyrogp.ops import triangular
from pyrogp.ops.dense import TINY

# The limits of Matheron's rule. Smoother kernels err on scales that the probes miss, and with less jitter a
# new point on a known site would make the prior singular.
_MOST_SMOOTHNESS = 2.5
_LEAST_JITTER = 1e-9
_MOST_EXCESS = 0.02  # Below this, the spread of the draws is within about 5% of the kriged one.
_MOST_MENDED = 0.5  # Twice the neighbours cannot bring a larger excess down to that.


class ChainErrors:
    """A Vecchia process in which each target depends on its own known sites and on earlier targets.

    It is exact when a target has all of both for neighbours. Its blocks are larger than those of kriging, and
    no two share their work.
    """

    def __init__(self, kriging: KrigingWeights) -> None:
        self._kriging = kriging
        self.noise_size = len(kriging.surroundings.position)

    def _compute_factor(self) -> Factor:
        kriging = self._kriging
        links = kriging.surroundings.chain
        weights = []
        variances = []
        for blocks in links.parts:
            factor = kriging.conditionals.factor(kriging.surroundings.for_one_use(blocks))
            weights.append(factor.weights[..., : links.earlier.shape[1]].clone())  # The copy frees the rest.
            variances.append(factor.variance)
        variance = kriging.in_target_order(variances).clamp(min=TINY)
        share = kriging.share_left_by_twins(variance * kriging.target_amplitude.square())
        return Factor(kriging.in_target_order(weights, -2) * share[..., None], share * variance)

    @lazy_property
    def _factor(self) -> Factor:
        return self._kriging.reuse("chain", self._compute_factor)

    def color(self, noise: Tensor) -> Tensor:
        """Map standard normal noise (..., noise_size) to errors (..., targets)."""
        if self.noise_size == 0:
            return noise
        links = self._kriging.surroundings.chain
        weights, variance = self._factor
        scaled = triangular.solve(weights, links.earlier, links.order, variance.sqrt() * noise)
        return self._kriging.target_amplitude * scaled


class _Prior(NamedTuple):
    """An NNGP over known sites and targets, as the ``factor`` of the process divided by its ``amplitude``.

    Its ``excess`` is the conditional variance that more neighbours would explain, as a share of the kriging
    variance: the mean over a few targets, in the worst member of the batch.
    """

    factor: Factor
    amplitude: Tensor
    excess: float


class MatheronErrors:
    """Matheron's rule: draw the prior at known sites and targets, add noise, and see how far kriging errs.

    The prior is an NNGP over both, whose blocks are as small as those of a fit. For many noisy targets that
    is quicker than the chain, and nearer in a total. ``widening`` is a factor on the prior's neighbours.
    """

    def __init__(self, kriging: KrigingWeights, widening: int = 1) -> None:
        self._kriging = kriging
        self._widening = widening
        self._links = kriging.surroundings.pooled(widening * kriging.surroundings.num_earlier)
        self._num_in_use = len(kriging.surroundings.sites_in_use)
        self._num_known = len(kriging.surroundings.pool) - len(kriging.surroundings.position)
        self.noise_size = self._num_in_use + len(self._links.labels)

    def _compute_prior(self) -> _Prior:
        noisy = self._kriging.conditionals
        links = self._links
        kernel = covariance.at_sites(noisy.kernel, links.labels)
        no_noise = noisy.noise_variance.new_zeros(1)
        conditionals = Conditionals(kernel, noisy.jitter, no_noise, links.blocks.points.shape[1])
        factor = conditionals.factor(self._kriging.surroundings.for_one_use(links.blocks), positive=True)

        probed = links.probes.own.long()
        targets = links.labels[probed] - self._num_known
        left_out = factor.variance[..., probed] - conditionals.factor(links.probes).variance
        variance = self._kriging.variance
        remaining = self._kriging.share_left_by_twins(variance) * variance
        shares = left_out * (self._kriging.target_amplitude.square() / remaining)[..., targets]
        return _Prior(factor, conditionals.amplitude, shares.detach().mean(-1).max().item())

    @lazy_property
    def prior(self) -> _Prior:
        return self._kriging.reuse(f"prior {self._widening}", self._compute_prior)

    def color(self, noise: Tensor) -> Tensor:
        """Map standard normal noise (..., noise_size) to errors (..., targets)."""
        surroundings = self._kriging.surroundings
        links = self._links
        for_errors, for_prior = noise.split([self._num_in_use, len(links.labels)], -1)
        (weights, variance), amplitude, _ = self.prior
        innovations = variance.sqrt() * for_prior
        prior = amplitude * triangular.solve(weights, links.blocks.neighbors, links.order, innovations)
        in_use = torch.from_numpy(surroundings.sites_in_use).to(noise.device)
        noise_scale = self._kriging.conditionals.noise_variance[..., in_use].clamp(min=TINY).sqrt()
        observed = prior[..., links.sites] + noise_scale * for_errors
        values = observed.new_zeros(*observed.shape[:-1], self._num_known).index_copy(-1, in_use, observed)
        return prior[..., links.targets] - self._kriging.mean(values)


def kriging_errors(kriging: KrigingWeights) -> ChainErrors | MatheronErrors:
    """The chain, unless Matheron's rule is both accurate for this kernel and quicker."""
    surroundings = kriging.surroundings
    fused = kriging.conditionals.fused
    if fused is None or fused.smoothness > _MOST_SMOOTHNESS or kriging.conditionals.jitter < _LEAST_JITTER:
        return ChainErrors(kriging)
    num_targets = len(surroundings.position)
    all_linked = num_targets <= surroundings.num_earlier + 1  # The chain is then exact given its sites.
    if all_linked:
        return ChainErrors(kriging)
    chain_cost = num_targets * block_cost(surroundings.num_weights / num_targets + surroundings.num_earlier)
    matheron_cost = (num_targets + len(surroundings.sites_in_use)) * block_cost(surroundings.num_earlier)
    if chain_cost <= matheron_cost:
        return ChainErrors(kriging)
    matheron = MatheronErrors(kriging)
    if _MOST_EXCESS < matheron.prior.excess <= _MOST_MENDED:
        matheron = MatheronErrors(kriging, widening=2)
    return matheron if matheron.prior.excess <= _MOST_EXCESS else ChainErrors(kriging)
