"""The sampling strategies of Filippone, Zhong and Girolami, as blocks over the model's latent sites."""

from pyrogp.infer import HMCStep, JointLaplace, RandomWalk, SurrogateData, Whitened, interweave
from pyrogp.models.base.methods import Blocks, sampled_as

STRATEGIES = ("centered", "whitened", "asis", "surrogate", "khr")
_OF_THE_FIELD = (
    "loc",
    "scale",
    "length_scale",
    "range_variation",
    "range_field",
    "scale_variation",
    "scale_field",
)


def _hyperparameter_blocks(name: str, sites: list[str]) -> Blocks:
    if name == "centered":
        return [(sites, RandomWalk())]
    if name == "whitened":
        return [(sites, Whitened(RandomWalk(), "f"))]
    if name == "asis":
        return list(interweave(sites, RandomWalk(), "f"))
    if name == "surrogate":
        return [(sites, SurrogateData(RandomWalk(), "f"))]
    return [(sites, JointLaplace("f"))]


def strategy(name: str, sites: list[str]) -> Blocks:
    """Section 4.3 of the paper: HMC with the prior's mass for the field, and random walks for the rest."""
    hyperparameters = sampled_as(_OF_THE_FIELD, sites)
    others = [site for site in sites if site not in hyperparameters and site != "f"]
    blocks = _hyperparameter_blocks(name, hyperparameters) if hyperparameters else []
    if name == "khr" and others:  # The field's level and the cutpoints, for one, move only together.
        blocks.append((others, JointLaplace("f")))
    if name != "khr" or not hyperparameters:
        blocks.append(("f", HMCStep("prior")))
    if others:
        blocks.append((others, RandomWalk()))
    return blocks
