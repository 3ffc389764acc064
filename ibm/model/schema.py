"""A model as a user writes it, in a scenario file or in Python. docs/scenarios.md describes every key."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, PlainSerializer, PlainValidator, field_validator

from ibm.model.errors import InputError, shown, suggestion
from ibm.model.formula import check_parameter_name, normal_name
from ibm.model.part import AnyCase, Finite, Formula, Part, finite, number_or_formula, plain
from ibm.model.writing import as_toml

MAX_SPECIES = 2000  # times classes
MAX_CLASSES, MAX_TRAITS, MAX_RESOURCES = 200, 6, 50
MAX_LOCI = 20_000
MAX_RASTERS, MAX_RASTER_CELLS = 20, 1_000_000
FORMAT_VERSION = 1

LifeCycle = Literal["generations", "birth-death", "annual-plant"]
Positive = Annotated[Finite, Field(gt=0)]


class Distribution(Part):
    """How a plant rate varies among individuals. Each draws its own value, and none is inherited."""

    distribution: Annotated[Literal["gamma", "beta", "normal", "lognormal", "measured"], AnyCase]
    mean: Formula | None = None
    variance: Formula | None = None
    low: Formula | None = None
    high: Formula | None = None
    shape: Formula | None = None
    shape2: Formula | None = None
    values: tuple[Finite, ...] | None = None
    truncate: bool = False


def _rate(value: Any) -> float | str | Distribution:
    if isinstance(value, Distribution):
        return value
    return Distribution(**value) if isinstance(value, Mapping) else number_or_formula(value)


def _nested(value: Any, depth: int = 0) -> Any:
    """A number, formula or distribution; a list over traits or a matrix; or a table of such by class."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if (
        isinstance(value, Mapping)
        and not depth
        and not {str(key).lower() for key in value} & {"distribution", "values"}
    ):
        return {str(name): _nested(item, 1) for name, item in value.items()}
    if isinstance(value, list | tuple) and depth < 3:
        return tuple(_nested(item, depth + 1) for item in value)
    return _rate(value)


def _printable(name: str) -> str:
    if not name.strip() or not name.isprintable():
        raise ValueError(f"{shown(name)} is blank or holds control characters. Use printable text.")
    return name.strip()


PlantRate = Annotated[float | str | Distribution, PlainValidator(_rate), PlainSerializer(plain)]
Value = Annotated[Any, PlainValidator(lambda value: None if value is None else _nested(value)), PlainSerializer(plain)]
Name = Annotated[str, Field(min_length=1, max_length=100), AfterValidator(_printable)]


class Initial(Part):
    """The founders: breeding values from a normal distribution, or from measured `values`."""

    abundance: Value = None
    density: Formula | None = None
    mean: Value = None
    variance: Value = None
    values: tuple[Finite, ...] | None = None
    heritability: Formula | None = None
    frequency: Value = None
    linkage: Formula | None = None


class Inheritance(Part):
    kind: Annotated[str, AnyCase] = "clonal"  # one of `inheritance.KINDS`
    mutation_variance: Value = None
    # sexual
    heritability: Value = None
    phenotypic_variance: Value = None
    selfing: Formula | None = None
    segregation_variance: Value = None
    loci: Formula | None = None
    effect: Value = None
    mutation_rate: Formula | None = None
    recombination: Value = None
    map: Value = None


class Niche(Part):
    """A Gaussian resource-use curve of variance `width` and area `use`, centred on the phenotype."""

    width: Value
    use: Formula = 1.0


class ResourceCurve(Part):
    """Resource quality along the niche axis: `quality * exp(-selection / 2 * (optimum - position)**2)`."""

    quality: Formula
    optimum: Formula = 0.0
    selection: Formula = 0.0


class Resource(Part):
    """Something that individuals take up. Its level changes at the rate `supply`, less their uptake."""

    name: Name
    initial: Formula = 0.0
    supply: Formula = 0.0


class Transition(Part):
    source: Name
    target: Name
    rate: Formula


class Immigration(Part):
    """Abundance that arrives per unit of time, with traits from a fixed normal distribution."""

    rate: Value
    mean: Value = None
    variance: Value = None


class Dispersal(Part):
    """Diffusion, or a kernel for the young. Each is one formula of place, or one for each axis."""

    diffusion: Value = None
    variance: Value = None
    kernel: Annotated[Literal["gaussian", "laplace"], AnyCase] = "gaussian"


def _grid(value: Any) -> tuple[Any, ...]:
    value = value.tolist() if hasattr(value, "tolist") else value
    if not isinstance(value, list | tuple) or not value:
        raise ValueError("needs a list of numbers, or rows of them.")
    nested = isinstance(value[0], list | tuple)
    rows = value if nested else [value]
    if any(not isinstance(row, list | tuple) or not row or len(row) != len(rows[0]) for row in rows):
        raise ValueError("has rows of different lengths. Fill them up.")
    if len(rows) * len(rows[0]) > MAX_RASTER_CELLS:
        raise ValueError(f"has more than {MAX_RASTER_CELLS:,} cells. Use a coarser raster.")
    found = tuple(tuple(map(finite, row)) for row in rows)
    return found if nested else found[0]


class Raster(Part):
    """Rows run from the highest y down. `x` and `y` are the outer cells' centres; without them it fills the habitat."""

    values: Annotated[Any, PlainValidator(_grid), PlainSerializer(plain)]
    x: tuple[Finite, Finite] | None = None
    y: tuple[Finite, Finite] | None = None


class Space(Part):
    """A line or a rectangle."""

    x: Value
    y: Value = None
    edges: Value = "reflecting"
    radius: Value
    mating_radius: Value = None
    cells: Value = None
    spacing: Formula | None = None
    step: Formula | None = None
    rasters: Annotated[dict[str, Raster], Field(max_length=MAX_RASTERS)] = Field(default_factory=dict)


class Species(Part):
    name: Name
    copies: Formula | None = None
    initial: Initial
    environmental_variance: Value = 0.0
    inheritance: Inheritance = Inheritance()
    niche: Niche | None = None
    sensitivity: Value = 1.0
    transitions: tuple[Transition, ...] = ()
    dispersal: Dispersal | None = None
    # generations
    growth: Value = None
    resource: ResourceCurve | None = None
    offspring_variance: Value = None
    # birth-death
    birth: Value = None
    death: Value = None
    born_into: Value = None
    establishment: Value = None
    uptake: dict[str, Value] | None = None
    immigration: Immigration | None = None
    # annual plants
    fecundity: Value = None
    germination: Value = None
    seed_survival: Value = None


class WithinBetween(Part):
    intra: PlantRate
    inter: PlantRate


def _strength(value: Any) -> Any:
    if isinstance(value, WithinBetween):
        return value
    if isinstance(value, Mapping) and "distribution" not in value:
        return WithinBetween(**value)
    if hasattr(value, "tolist"):
        value = value.tolist()
    if not isinstance(value, list | tuple):
        return _rate(value)
    if not all(isinstance(row, list | tuple) for row in value):
        raise ValueError("a matrix is a list of rows, such as [[0.2, 0.1], [0.1, 0.2]].")
    return tuple(tuple(_rate(item) for item in row) for row in value)


class Competition(Part):
    """`strength` is one value, `{intra, inter}`, or a matrix (row: the species affected; "NA": not known)."""

    strength: Annotated[Any, PlainValidator(_strength), PlainSerializer(plain)] = 0.0
    kernel: Annotated[str, AnyCase] = "uniform"  # one of `kernels.KERNELS`
    variance: Value = None
    asymmetry: Formula | None = None
    classes: Value = "apart"
    correlation: Formula = 0.0
    include_self: bool = False


class Run(Part):
    time: Positive = 10.0
    size: Positive = 1.0
    rescale: Annotated[int, Field(ge=1, le=10**6)] = 1
    replicates: Annotated[int, Field(ge=1, le=10**8)] = 32
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 1
    record_every: Positive = 1.0
    snapshots: Annotated[int, Field(ge=0, le=10_000)] = 3
    genotypes: Annotated[int, Field(ge=0, le=10**7)] | None = None
    max_individuals: Annotated[int, Field(ge=1, le=10**15)] | None = None


class Invasion(Part):
    invader: str | None = None
    founders: Formula = 2.0
    threshold: Formula | None = None
    burn_in: Formula | None = None
    time: Positive = 1000.0
    replicates: Annotated[int, Field(ge=1, le=10**8)] | None = None


class Model(Part):
    """Species, their competition, the parameters their formulas use, and default run settings."""

    format_version: int = FORMAT_VERSION
    title: str = "Untitled model"
    description: str = ""
    life_cycle: Annotated[LifeCycle, AnyCase]
    parameters: dict[str, Finite] = Field(default_factory=dict)
    traits: Annotated[tuple[Name, ...], Field(min_length=1, max_length=MAX_TRAITS)] = ("z",)
    classes: Annotated[tuple[Name, ...], Field(max_length=MAX_CLASSES)] = ()
    resources: Annotated[tuple[Resource, ...], Field(max_length=MAX_RESOURCES)] = ()
    space: Space | None = None
    species: tuple[Species, ...]
    competition: Competition = Competition()
    run: Run = Run()
    invasion: Invasion = Invasion()

    @field_validator("format_version")
    @classmethod
    def _readable(cls, version: int) -> int:
        if version != FORMAT_VERSION:
            raise ValueError(f"this ecolimit reads format {FORMAT_VERSION}, not {version}. Upgrade ecolimit.")
        return version

    @field_validator("parameters")
    @classmethod
    def _usable_names(cls, given: dict[str, float]) -> dict[str, float]:
        parameters = {normal_name(name): value for name, value in given.items()}
        if len(parameters) < len(given):
            raise ValueError("two names are spellings of the same letters. Keep one.")
        for name in parameters:
            check_parameter_name(name)
        return parameters

    def changed(self, parameters: Mapping[str, float] | None = None, **settings: Any) -> Self:
        """A copy with other parameter values and other `[run]` settings. Settings of None stay as they are."""
        values = {normal_name(name): value for name, value in (parameters or {}).items()}
        for name in values:
            if name not in self.parameters:
                raise InputError(f"parameters.{name[:60]}", f"unknown parameter. {suggestion(name, self.parameters)}")
        return self._with(parameters=self.parameters | values, run=_updated(self.run, settings))

    def to_toml(self) -> str:
        """The text of a scenario file that holds this model."""
        given = plain(self._with(run=_updated(self.run, {"seed": self.run.seed})))
        return as_toml({"format_version": FORMAT_VERSION} | given)

    def _with_invasion(self, **settings: Any) -> Self:
        return self._with(invasion=_updated(self.invasion, settings))

    def _with(self, **parts: Any) -> Self:
        return type(self)(**{name: getattr(self, name) for name in self.model_fields_set} | parts)


def _updated(part: Part, settings: Mapping[str, Any]) -> dict[str, Any]:
    return dict(plain(part), **{name: value for name, value in settings.items() if value is not None})
