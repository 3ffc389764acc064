"""What every verb returns: a dataset that knows how it was made, and can draw and store itself."""

import functools
import html
import importlib
import importlib.metadata
import io
import json
import os
import platform
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

import ecolimit
from ecolimit.files.scenario import parse_toml
from ecolimit.files.tables import FORMULA_STARTS
from ecolimit.files.text import PathLike, check_free, decode, read_bytes, text_writer, write_whole
from ibm.model.errors import InputError, shown, suggestion
from ibm.model.resolve import resolve
from ibm.model.schema import Model

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT_VERSION = 1
_PACKAGES = ("numpy", "scipy", "numba", "xarray")


@dataclass(frozen=True)
class Kind:
    """`table` names the dimensions of the tidy table, and `plots` the module that draws the result."""

    table: tuple[str, ...]
    plots: str
    files: tuple[str, ...]


_SERIES = Kind(("replicate", "time", "species"), "trajectories", ("summary.csv", "run.nc", "summary.png"))
_VIEWS = {
    "totals": ("trajectories", "draw"),
    "profiles": ("space", "profiles"),
    "space-time": ("space", "space_time"),
    "maps": ("space", "maps"),
}
_INVASION = "invasion.json", "invasion.nc", "invasion.png", "report.html"
KINDS = {
    "run": _SERIES,
    "solve": _SERIES,
    "validate": Kind(
        ("limit", "time", "species", "observable"), "validation", ("report.json", "validation.nc", "report.html")
    ),
    "converge": Kind(
        ("measure", "observable", "size", "rescale"),
        "convergence",
        ("convergence.json", "convergence.nc", "convergence.png", "report.html"),
    ),
    "invade": Kind(("species", "quantile", "time"), "invasion", _INVASION),
    "pairs": Kind(("resident", "invader"), "pairs", ("pairs.csv", *_INVASION)),
    "assemble": Kind(
        ("species", "class"), "assembly", ("community.csv", "assembly.json", "assembly.nc", "assembly.png")
    ),
    "analyse": Kind(("species",), "analysis", ("species.csv", "analysis.json", "analysis.nc", "analysis.png")),
    "ranges": Kind(_SERIES.table, "ranges", ("ranges.csv", "ranges.json", "ranges.nc", "ranges.png")),
    "sweep": Kind(("limit", *_SERIES.table, "class"), "sweep", ("sweep.csv", "sweep.json", "sweep.nc", "sweep.png")),
    "terms": Kind(
        ("time", "species", "class", "observable", "process", "term"), "terms", ("terms.csv", "terms.nc", "terms.png")
    ),
    "interactions": Kind(("target", "source"), "network", ("interactions.csv", "interactions.nc", "network.png")),
    "coexistence": Kind(
        ("resident", "invader"), "coexistence", ("coexistence.csv", "coexistence.nc", "coexistence.png")
    ),
}


@functools.cache
def _versions() -> str:
    others = {name: importlib.metadata.version(name) for name in _PACKAGES}
    return json.dumps({"ecolimit": ecolimit.__version__, "python": platform.python_version(), **others})


class Result(xr.Dataset):
    """An xarray dataset with its provenance in `attrs`. Read trait means as `result["mean"]`."""

    __slots__ = ()

    @property
    def findings(self) -> dict[str, Any]:
        """A study's conclusions, as in its JSON file. `findings["answer"]` is a sentence."""
        return dict(json.loads(self.attrs.get("findings", "{}")))

    @property
    def model(self) -> Model:
        """The model as it was run, with every setting and measurement in it."""
        return Model(**parse_toml(self.attrs["scenario"]))

    @property
    def _kind(self) -> Kind:
        if self.attrs.get("kind") not in KINDS:
            raise InputError("result", "has lost its attrs in a calculation. Repeat that with keep_attrs=True.")
        return KINDS[self.attrs["kind"]]

    def to_dataframe(self, dim_order: Any = None) -> pd.DataFrame:
        """The main variables as a tidy table. With `dim_order`, xarray's own indexed table of all of them."""
        data = xr.Dataset(self.data_vars, self.coords)
        if dim_order is not None or "kind" not in self.attrs:
            return data.to_dataframe(dim_order)
        swept = self.findings if self.attrs["kind"] == "sweep" else {"axes": [], "varied": []}
        axes = [axis for axis in (*swept["axes"], *self._kind.table) if axis in data.dims]
        axes = [axis for axis in axes if axis != "class" or swept.get("verb", "assemble") == "assemble"]
        data = data.drop_dims([axis for axis in data.dims if axis not in axes])
        if not axes:
            return pd.DataFrame([{name: value.values.item() for name, value in data.variables.items()}])
        frame = data.to_dataframe(axes).reset_index()
        if self.attrs["kind"] == "assemble" and "class" in frame:  # the fixed columns come first
            frame["class"] = frame.pop("class")
        if swept["axes"]:
            return _tidy_sweep(frame, swept)
        if self._kind is _SERIES and "abundance" in frame:  # a run that stopped early has no rows after that
            frame = frame.dropna(subset="abundance").reset_index(drop=True)
        return frame

    def plot(self, view: str | None = None) -> "Figure":  # type: ignore[override]
        """The result's main figure. A run or a limit also has the views totals, profiles, space-time and maps."""
        views = _VIEWS if self._kind is _SERIES else {}
        if view is not None and view not in views:
            raise InputError("view", f"is {shown(view)}. {suggestion(str(view), views)}")
        main = "space" if "local_density" in self else self._kind.plots
        module, function = views[view] if view else (main, "draw")
        return getattr(importlib.import_module(f"ecolimit.plots.{module}"), function)(self)  # type: ignore[no-any-return]

    def animate(self, path: PathLike, *, overwrite: bool = False) -> Path:
        """Write the first replicate of a run or a limit in continuous space as a GIF."""
        from ecolimit.plots.space import animation

        check_free([Path(path)], overwrite)
        image = animation(self)
        write_whole({Path(path): lambda draft: draft.write_bytes(image)})
        return Path(path)

    def save(self, folder: PathLike, *, overwrite: bool = False) -> list[Path]:
        """Write the files that the command line writes, and return their paths."""
        paths = [Path(folder, name) for name in self._kind.files]
        check_free(paths, overwrite)
        write_whole({path: _WRITERS[path.suffix](self) for path in paths})
        return paths

    def to_vcf(
        self,
        path: PathLike,
        *,
        species: str | None = None,
        replicate: int = 0,
        time: float | None = None,
        overwrite: bool = False,
    ) -> Path:
        """Write the sampled genotypes of one species (the first with loci) at one snapshot (the last)."""
        from ecolimit.files.vcf import vcf_text

        if "genotype" not in self:
            raise InputError(
                "result", "holds no genotypes. Simulate explicit loci, with snapshots and genotypes above 0."
            )
        community, snapshots = resolve(self.model), self.snapshot.values
        if replicate not in self.replicate:
            raise InputError("replicate", f"is {shown(replicate)}. Choose from 0 to {self.sizes['replicate'] - 1}.")
        if time is not None and not np.isclose(snapshots, time).any():
            raise InputError("time", f"{time} is no snapshot. Choose from {shown(snapshots.tolist())}.")
        sample = self.genotype.sel(
            replicate=replicate, snapshot=snapshots[-1] if time is None else time, method="nearest"
        )
        first = next(g for g, own in enumerate(community.populations) if own.loci) // len(community.classes)
        text = vcf_text(sample, community, first if species is None else community.index(species, "species"))
        check_free([Path(path)], overwrite)
        write_whole({Path(path): text_writer(text)})
        return Path(path)

    def _repr_html_(self) -> str:
        answer = self.findings.get("answer")
        return (f"<p><strong>{html.escape(answer)}</strong></p>" if answer else "") + str(super()._repr_html_())


def _tidy_sweep(frame: pd.DataFrame, found: Mapping[str, Any]) -> pd.DataFrame:
    """What was varied comes first. A failed point has one row, and the others have none for what they lack."""
    first = [name for name in dict.fromkeys(found["axes"] + found["varied"]) if name in frame]
    failed, labels = frame.error != "", [name for name in KINDS["sweep"].table if name in frame]
    filled = frame.abundance.notna() if "abundance" in frame else frame.get("verdict", frame.error.isna()) != ""
    leading = ~frame.duplicated([name for name in first if name in found["axes"]] or ["error"])
    frame = frame.astype({name: "Int64" for name in labels if frame[name].dtype.kind == "i"})
    frame.loc[failed, labels] = None
    rest = [name for name in frame if name not in first]
    return frame[(failed & leading) | (filled & ~failed)][first + rest].reset_index(drop=True)


def new_result(
    kind: str, data: xr.Dataset, model: Model, options: Mapping[str, Any], findings: Mapping[str, Any] | None = None
) -> Result:
    """`options` are the verb's arguments that the scenario does not hold."""
    from validation.study import as_json

    attrs = {"format_version": FORMAT_VERSION, "kind": kind, "scenario": model.to_toml(), "seed": model.run.seed}
    attrs |= {"options": json.dumps(as_json(options)), "versions": _versions()}
    if findings is not None:
        attrs["findings"] = json.dumps(as_json(findings), allow_nan=False)
    return _as_result(data, attrs)


def _as_result(data: xr.Dataset, attrs: Mapping[Any, Any]) -> Result:
    result = data.assign_attrs(attrs)
    result.__class__ = Result  # building one from the variables would align them all again
    return result  # type: ignore[return-value]


def provenance(result: Result) -> dict[str, Any]:
    found = {name: result.attrs[name] for name in ("format_version", "kind", "scenario", "seed")}
    return found | {name: json.loads(result.attrs[name]) for name in ("options", "versions")}


def _csv(result: Result) -> Callable[[Path], object]:
    frame = result.to_dataframe()
    for name in frame.select_dtypes(exclude=["number", "bool"]):
        frame[name] = frame[name].mask(frame[name].str.startswith(FORMULA_STARTS, na=False), "'" + frame[name])
    return lambda path: frame.to_csv(path, index=False, lineterminator="\n")


def _page(result: Result) -> Callable[[Path], object]:
    from ecolimit.reports import page

    return text_writer(page(result))


_WRITERS: dict[str, Callable[[Result], Callable[[Path], object]]] = {
    ".csv": _csv,
    ".html": _page,
    ".json": lambda r: text_writer(json.dumps(r.findings | provenance(r), indent=1, ensure_ascii=False) + "\n"),
    # HDF5 can crash when a disk fills up under it, so the file is made in memory.
    ".nc": lambda r: lambda path: path.write_bytes(_netcdf(r)),
    ".png": lambda r: lambda path: path.write_bytes(r.plot()._repr_png_()),  # type: ignore[attr-defined]
}


def _netcdf(result: Result) -> memoryview:
    """`to_netcdf` would import Dask's scheduler if that is installed, which takes longer than a small run."""
    import h5netcdf

    buffer = io.BytesIO()
    with h5netcdf.File(buffer, "w") as file:
        result.dump_to_store(xr.backends.H5NetCDFStore(file, mode="w", lock=False))
    return buffer.getbuffer()


def _check_stored(attrs: Any, path: Path) -> None:
    if not isinstance(attrs, dict) or not isinstance(attrs.get("scenario"), str) or "format_version" not in attrs:
        raise InputError("result", f"{path} is not a result of ecolimit, or is damaged. Give a .nc file that it wrote.")
    if attrs["format_version"] != FORMAT_VERSION:
        raise InputError(
            "result", f"{path} has format {attrs['format_version']}, not {FORMAT_VERSION}. Upgrade ecolimit."
        )


def open(path: PathLike) -> Result:
    """Read a stored result from its .nc file, or from the folder that holds one."""
    path = Path(path)
    if os.path.isdir(path):
        found = sorted(path.glob("*.nc"), key=lambda file: file.name != "run.nc")
        if not found or (len(found) > 1 and found[0].name != "run.nc"):
            raise InputError("result", f"{path} holds {len(found)} .nc files. Name the one to read.")
        path = found[0]
    if not os.path.isfile(path):
        raise InputError("result", f"there is no file {path}. Check the path.")
    try:
        data = xr.load_dataset(path, engine="h5netcdf")
    except Exception:  # a damaged file fails in many ways
        data = xr.Dataset()
    _check_stored(data.attrs, path)
    attrs = {name: value.item() if hasattr(value, "item") else value for name, value in data.attrs.items()}
    return _as_result(data, attrs)


def recorded(path: Path) -> dict[str, Any]:
    """The provenance in a stored result, or in its JSON file."""
    if path.suffix.lower() != ".json":
        return dict(open(path).attrs)
    try:
        stored = json.loads(decode(read_bytes(path, "scenario"), str(path), "scenario"))
    except (json.JSONDecodeError, RecursionError):
        stored = None
    _check_stored(stored, path)
    return dict(stored)
