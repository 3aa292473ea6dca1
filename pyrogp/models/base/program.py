"""A ready-made model bound to its table: its Pyro program, that program's arguments, and their saved form."""

import dataclasses
import functools
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np
import pyro
import torch
from torch import Tensor

from pyrogp._defaults import checks, lines, scales, starts
from pyrogp._defaults import priors as defaults
from pyrogp._defaults.basis import DEFAULT_RANK, CenteredBasis
from pyrogp._program.strategies import InitStrategy
from pyrogp._tables import Schema, Table
from pyrogp._util.inputs import ArrayLike, check_memory
from pyrogp._util.isolation import isolated
from pyrogp._util.priors import Prior
from pyrogp._util.streams import stream_for
from pyrogp._util.torch_modes import default_device
from pyrogp.geometry import Grid, NeighborGraph
from pyrogp.likelihoods import Likelihood
from pyrogp.likelihoods.names import load_likelihood, save_likelihood
from pyrogp.models.base import mixing
from pyrogp.models.base.priors import Priors, Shape, check_names
from pyrogp.models.base.rows import Rows
from pyrogp.models.base.variation import LEAST_VARIATION
from pyrogp.results import Fit, Prediction, replay
from pyrogp.results.draws import Draws
from pyrogp.results.left_out import CrossValidation, cross_validate, left_out
from pyrogp.results.panels import AxisLabels
from pyrogp.results.predictor import Observations, Predictor

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BLOCK = 2**18  # The most (draw, row) pairs to condition at once.
_COPIES_OF_SAMPLES = 3  # As they are drawn, joined and passed through the link.
_COPIES_OF_MOMENTS = 2  # Each draw's mean and variance.
_UNSAVED = ("given_priors",)
_ONLY_FOR_NOISE = ("noise_covariates", "trials", "errors")


@dataclass(frozen=True, eq=False, kw_only=True)
class Program(Predictor):
    """A ready-made model's Pyro program, with the arguments that a table and the model's settings give it.

    It comes from a model's ``prepare``, or as a fit's ``program``. With it, a copy of its ``model.py``
    can be changed and run on the same data, grids and priors.

    Attributes:
        model: The Pyro function.
        arguments: Its arguments for the observed rows, which are sorted by their inputs.

    Example:
        >>> x = torch.rand(30, 2)
        >>> program = SpatialGP().prepare(x, x.sum(1) + 0.1 * torch.randn(30))
        >>> fit = pyrogp.fit(program.model, *program.arguments, method="map")
        >>> predictive = pyrogp.Predictive(program.model, fit, *program.arguments, num_draws=5)
        >>> predictive(*program.arguments_at([[0.5, 0.5]]))["y"].shape
        torch.Size([5, 1])
    """

    model: ClassVar[Callable[..., object]]

    #: What to try if a fit takes part of the signal for noise.
    _finer_fit: ClassVar[str] = "Try a prior that favours a shorter length scale."

    # The fields of a subclass are saved under their names: never rename one, and give a new one a default.
    table: Table
    schema: Schema
    likelihood: Likelihood
    vary: list[str]
    num_basis: int = DEFAULT_RANK
    saved_bases: dict[str, dict[str, Tensor]] = field(default_factory=dict)
    given_priors: Mapping[str, Prior] = field(default_factory=dict)

    @cached_property
    def arguments(self) -> tuple:
        with default_device("cpu"):
            return self._arguments(self.table)

    def arguments_at(self, x_new: ArrayLike, **columns: ArrayLike) -> tuple:
        """The program's arguments for new rows, given as to :meth:`Fit.predict`."""
        with default_device("cpu"):
            return self._arguments(self._read_new(x_new, columns, noise=False))

    # What each model supplies.

    @abstractmethod
    def _arguments(self, table: Table) -> tuple:
        """The arguments of ``model`` for the fitted table, or for new rows."""

    @abstractmethod
    def _default_priors(self) -> dict[str, Prior]:
        """The default prior of every site."""

    @property
    def _is_on_sphere(self) -> bool:
        """Whether the first two inputs are longitude and latitude."""
        return False

    def _basis_supports(self) -> dict[str, tuple[NeighborGraph, Tensor | float]]:
        """The sites and length scale of each basis that the varying parameters need."""
        return {}

    @property
    def _low_rank(self) -> list[str]:
        """The parameters that vary through a smooth basis. The range may have a process of its own."""
        return [name for name in self.vary if name != "range"]

    def _site_shapes(self) -> dict[str, Shape]:
        """The shapes of the model's own sites that are vectors."""
        return {}

    def _centered_sites(self) -> list[str]:
        """The sites that are sampled as they are even if their prior is normal."""
        return []

    def _start(self) -> Mapping[str, Tensor | float]:
        """Values at which a fit had best start some sites."""
        return {}

    def _init_strategy(self, seeks_mode: bool) -> InitStrategy | None:
        """Where a fit starts unless the user says otherwise.

        Under Gaussian noise the patches would have shown any short scale, so a search need not try for one.
        """
        start = self._start()
        return starts.init_around(start) if start or (seeks_mode and self.likelihood.is_gaussian) else None

    def _describe_start(self) -> str:
        if start := self._start():
            return f"{', '.join(start)} from a quick fit to patches of the data, and the rest from the priors"
        return "the priors' centre, as patches of the data show no much shorter scale"

    def _isotropic_inputs(self) -> tuple[Tensor, float]:
        """The inputs in the units in which the field is nearest to isotropic, and its smoothness."""
        return self.table.x, 1.5

    def _warn_of_inputs(self) -> None:
        """Warn of inputs that the model cannot fit well."""
        return

    def _bind(self, table: Table, draws: Draws) -> functools.partial:
        """The program that replays a fit's draws, at the fitted table or at new rows."""
        return functools.partial(
            self.model, *(self.arguments if table is self.table else self._arguments(table))
        )

    def _block_size(self, num_new: int) -> int:
        """How many draws the program is run on at once, at the fitted rows and at so many new ones."""
        return _BLOCK // (len(self._y) + num_new)

    def _draws_in_blocks(
        self, draws: Draws, num_new: int, progress: str | None = None
    ) -> Iterator[tuple[int, replay.Draw]]:
        return draws.blocks(max(self._block_size(num_new), 1), self.table.x.device, progress)

    def _has_sampled_field(self, draws: Draws) -> bool:
        """Whether the program that ``_bind`` gives samples its field, and does not integrate it out."""
        return not self.likelihood.is_gaussian

    def _readable(self, draws: Draws) -> Draws:
        """A fit's draws under the sites of the program that ``_bind`` gives."""
        return draws

    def _signal(self, fitted: replay.Replayed, run: replay.Replayed, new: Table, rows: Rows) -> mixing.Signal:
        """The distribution of f at new rows under one draw, from a run there at the fields' means."""
        return mixing.signal_of(run, rows)

    # What they share.

    @property
    def _y(self) -> Tensor:
        assert self.table.y is not None
        return self.table.y

    @cached_property
    def _level(self) -> defaults.Level:
        return defaults.find_level(self.table, self.likelihood, self.given_priors)

    @cached_property
    def _widths(self) -> list[float]:
        return [scales.width(column) for column in self.table.x.T]

    def _shared_priors(self, varying: list[str]) -> dict[str, Prior]:
        return defaults.shared_priors(self.table, self.likelihood, self._level, varying)

    def _line_priors(self, axis: int, grid: Grid, hyperprior: str | None) -> dict[str, Prior]:
        return lines.length_scale_priors(self.table.x[:, axis], grid, hyperprior, self._widths[axis])

    def _chosen_priors(self) -> dict[str, Prior]:
        priors = self._default_priors()
        check_names(self.given_priors, dict.fromkeys([*priors, *self.likelihood.parameters]))
        return priors | dict(self.given_priors)

    @property
    def _vector_shapes(self) -> dict[str, Shape]:
        shapes = self._site_shapes()
        if "covariates" in self.table.columns:
            shapes["coefficients"] = (self.table.columns["covariates"].shape[1],)
        for name, default in self.likelihood.priors(self._y, self._level.scale).items():
            shapes[name] = tuple(getattr(default, "event_shape", ()))
        return shapes

    @cached_property
    def _priors(self) -> Priors:
        return Priors(self._chosen_priors(), self._vector_shapes, self._centered_sites(), self.table.x.device)

    @cached_property
    def _bases(self) -> dict[str, CenteredBasis]:
        return {
            name: CenteredBasis(graph, length_scale, self.num_basis, self.saved_bases.get(name))
            for name, (graph, length_scale) in self._basis_supports().items()
        }

    def _rows(self, table: Table, site: Tensor | None = None) -> Rows:
        fitted = self.table.columns
        return Rows(
            x=table.x,
            y=table.y,
            site=site,
            covariate_means=fitted["covariates"].mean(0) if "covariates" in fitted else 0.0,
            num_groups=len(self.schema.labels("groups")),
            **{
                name: table.columns.get(name)
                for name in ("covariates", "offset", "trials", "groups", "errors")
            },
        )

    def _read_new(self, x_new: ArrayLike, columns: Mapping[str, ArrayLike], noise: bool) -> Table:
        optional = ["groups"] if noise else ["groups", *_ONLY_FOR_NOISE]
        return self.schema.read_new(self.table, x_new, columns, optional, periodic=self._is_on_sphere)

    @cached_property
    def _spreads(self) -> scales.Spreads:
        return scales.axis_spreads(self.table.x)

    @cached_property
    def _variography(self) -> starts.Variography:
        points, nu = self._isotropic_inputs()
        covariates = self.table.columns.get("covariates")
        return starts.Variography.of(
            points, self._level.targets, covariates, nu, defaults.is_robust(self.likelihood)
        )

    @property
    def _has_plain_noise(self) -> bool:
        """Whether the noise is a single free number, under its default prior."""
        is_even = "noise" not in self.vary and "errors" not in self.table.columns
        is_free = "noise_scale" in self.likelihood.parameters and "noise_scale" not in self.given_priors
        return self.likelihood.in_units_of_y and is_even and is_free

    @property
    def _absorbed_noise(self) -> float | None:
        """The noise's sd, if the field would take much of the noise for signal."""
        if self._has_plain_noise and self.likelihood.is_gaussian and "groups" not in self.table.columns:
            return self._variography.absorbed_noise
        return None

    def _problems(self, fit: Fit) -> list[str]:
        """Reasons to doubt a fit that its own diagnostics cannot see."""
        if not self._has_plain_noise:
            return []
        effects: dict[str, Tensor] = {
            name: fit.samples[name].mean((0, 1)).to(self._y)
            for name in ("coefficients", "group_effects")
            if name in fit.samples
        }
        residual = self._y - self._rows(self.table).trend(effects)
        noise_scale = fit.samples["noise_scale"]
        inflated = checks.residual_problems(
            self._isotropic_inputs()[0], residual, noise_scale, self._finer_fit
        )
        return inflated + checks.collapse_problems(self._absorbed_noise, noise_scale)

    # What a fit asks of it.

    @property
    def observations(self) -> Observations:
        assert self.table.rows is not None
        return Observations(self.table.rows.cpu(), self._y.cpu())

    @property
    def axis_labels(self) -> AxisLabels:
        schema = self.schema
        names = [schema.x_name] if schema.x_name else schema.names or []
        return AxisLabels(names, schema.epoch, schema.zone, self._is_on_sphere, schema.y_name)

    def predict_fitted(self, draws: Draws, noise: bool, seed: int) -> Prediction:
        return self._predict_at(draws, Table(self.table.x, columns=self.table.columns), noise, 1, seed)

    def predict(
        self,
        draws: Draws,
        x_new: ArrayLike,
        columns: Mapping[str, ArrayLike],
        noise: bool,
        count: int,
        seed: int,
    ) -> Prediction:
        with default_device("cpu"):
            new = self._read_new(x_new, columns, noise)
        return self._predict_at(draws, new, noise, count, seed)

    def _predict_at(self, draws: Draws, new: Table, noise: bool, count: int, seed: int) -> Prediction:
        size = (_COPIES_OF_SAMPLES * count + _COPIES_OF_MOMENTS * len(draws)) * len(new.x)
        remedy = "Lower num_draws, or predict at fewer rows at a time."
        check_memory(size, f"Predicting {len(new.x):,} rows with {max(count, len(draws)):,} draws", remedy)
        has_gradient = any(value.requires_grad for value in [new.x, *new.columns.values()])
        with isolated(seed, stream_for(new.x, new.columns)), torch.set_grad_enabled(has_gradient):
            mixture = mixing.Mixture(new, self.likelihood, draws, count, noise)
            if len(new.x):
                self._mix(mixture, self._readable(draws), new)
            return mixture.prediction(self.schema.labels("y"))

    def _mix(self, mixture: mixing.Mixture, draws: Draws, new: Table) -> None:
        fitted_model = self._bind(self.table, draws)
        new_model = self._bind(new, draws)
        rows = next(argument for argument in new_model.args if isinstance(argument, Rows))
        with pyro.validation_enabled(False):
            for count, draw in self._draws_in_blocks(draws, len(new.x), "Predicting"):
                fitted = replay.run_fitted(fitted_model, draw, pinned=True)
                parameter_fields = [name for name in draw if name.endswith("_process")]
                run = replay.run_at_means(new_model, draw, fitted, drawn=parameter_fields)
                mixture.add(self._signal(fitted, run, new, rows), count, run, draw)

    def left_out(self, draws: Draws) -> Tensor:
        if self._has_sampled_field(draws):
            draws = self._readable(draws)
            each = draws.each(self.table.x.device, "Log likelihood")
            return left_out(self._bind(self.table, draws), each, pinned=True)["y"]
        runs = self._fitted_runs(draws, "Log likelihood")
        return torch.cat(
            [run.distribution("y").left_out(run.value("y")).expand(count, -1).cpu() for count, run in runs]
        )

    def log_likelihood(self, draws: Draws) -> Tensor:
        runs = self._fitted_runs(draws)
        return torch.cat(
            [
                replay.distribution_of(run.sites["y"]).log_prob(run.value("y")).expand(count)
                for count, run in runs
            ]
        )

    def cross_validate(self, draws: Draws, groups: np.ndarray) -> CrossValidation:
        draws = self._readable(draws)
        model = functools.partial(self.model, *self.arguments)
        return cross_validate(model, draws, groups, self.table.x.device, not draws.quiet, pinned=True)

    def _fitted_runs(
        self, draws: Draws, progress: str | None = None
    ) -> Iterator[tuple[int, replay.Replayed]]:
        """Runs at the fitted rows, each with the number of draws that it holds."""
        draws = self._readable(draws)
        model = self._bind(self.table, draws)
        for count, draw in self._draws_in_blocks(draws, 0, progress):
            with pyro.validation_enabled(False):
                run = replay.run_fitted(model, draw, pinned=True)
            yield count, run

    def labels(self) -> dict[str, list[str]]:
        groups = self.schema.labels("groups")
        named = {
            argument.removesuffix("covariates") + "coefficients": coding.labels
            for argument, coding in self.schema.codings.items()
            if groups or coding.labels != [str(position) for position in range(len(coding.labels))]
        }
        return named | {"group_effects": groups} if groups else named

    def support(self, samples: Mapping[str, Tensor], stats: Mapping[str, Tensor]) -> dict[str, float]:
        found = {}
        for site, draws in samples.items():
            if not site.endswith("_variation"):
                continue
            at_mode = site.removesuffix("_variation") + "_support"
            if at_mode in stats:
                found[site] = stats[at_mode].item()
            elif draws.min() < draws.max():
                found[site] = (draws > LEAST_VARIATION).double().mean().item()
        return found

    def plot(self, draws: Draws) -> "Figure":
        return draw_fit(self, draws)

    def state(self) -> dict[str, object]:
        fields = {item.name: getattr(self, item.name) for item in dataclasses.fields(self)}
        return {name: value for name, value in fields.items() if name not in _UNSAVED} | {
            "table": vars(self.table),
            "schema": self.schema.state(),
            "likelihood": save_likelihood(self.likelihood),
            "saved_bases": self.saved_bases or {name: basis.state() for name, basis in self._bases.items()},
        }

    @classmethod
    def restore(cls, state: dict) -> Self:
        fields = dict(state)
        fields["table"] = Table(**state["table"])
        fields["schema"] = Schema.restore(state["schema"])
        fields["likelihood"] = load_likelihood(state["likelihood"])
        return cls(**fields)


@functools.singledispatch
def draw_fit(program: Program, draws: Draws) -> "Figure":
    """The figure of a fit. Each model registers its own, beside its program."""
    raise NotImplementedError(f"{program.name} has no plot.")
