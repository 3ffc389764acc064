"""The command line: a thin layer on the verbs. Exit status: 0 done, 1 failed or did not agree, 2 bad input."""

import atexit
import gc
import os
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

import ecolimit as el
from ecolimit import options as o
from ecolimit.files import scenario as scenarios
from ecolimit.files.text import check_free, text_writer, write_whole
from ibm.model.errors import EcolimitError, InputError, InputWarning

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"ecolimit {el.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Simulate individuals, derive their mean-field limits, and measure how well the limits hold."""


def _carry_out(kind: str, verb: Callable[..., Any], given: dict[str, Any], /, **arguments: Any) -> Any:
    from ecolimit.terminal import carry_out

    settings, extra = o.settings(given), bool(given.get("interactions"))
    model = el.load(given["scenario"])
    if extra and (model.life_cycle == "annual-plant" or model.space or len(model.classes) > 1 or len(model.traits) > 1):
        raise InputError("--interactions", "are defined for one inherited trait in one place. Leave the option out.")

    def work(progress: Any, checkpoint: Path) -> list[Any]:
        result = verb(model, **arguments, **settings, progress=progress, checkpoint=checkpoint)
        return [result, el.interactions(result)] if extra else [result]

    kinds = [kind] + ["interactions"] * extra
    return carry_out(kinds, given["scenario"], given["out"], given["overwrite"], work, given.get("resume", False))


def _write_scenario(text: str, out: str, overwrite: bool) -> None:
    if out == "-":
        sys.stdout.buffer.write(text.encode())
        return
    check_free([Path(out)], overwrite)
    write_whole({Path(out): text_writer(text)})
    print(f"Wrote {out}")


@app.command("list")
def list_() -> None:
    """Show the built-in scenarios."""
    for name, path in scenarios.built_in().items():
        given = scenarios.parse_toml(path.read_text(encoding="utf-8"))
        print(f"{name:<24}{given['life_cycle']:<14}{given['title']}")


@app.command()
def new(name: o.Scenario, out: o.OutFile = None, overwrite: o.Overwrite = False) -> None:
    """Copy a scenario, to edit it."""
    _write_scenario(scenarios.source_text(name)[0], out or f"{Path(name).stem}.toml", overwrite)


# fmt: off
@app.command()
def run(
    scenario: o.Scenario, set_: o.Set = None, time: o.Time = None, size: o.Size = None, rescale: o.Rescale = None,
    replicates: o.Replicates = None, seed: o.Seed = None, record_every: o.RecordEvery = None,
    max_individuals: o.MaxIndividuals = None, threads: o.Threads = None, interactions: o.Interactions = False,
    scheduler: o.Scheduler = None, resume: o.Resume = False, checkpoint_every: o.CheckpointEvery = None,
    out: o.Out = None, overwrite: o.Overwrite = False,
) -> None:
    """Simulate individuals; or make a stored result again."""
    given = dict(locals())
    if not (scenarios.is_stored(scenario) and os.path.exists(scenario)):
        _carry_out("run", el.simulate, given)
        return
    from ecolimit.rerun import recorded_verb
    from ecolimit.result import recorded

    _carry_out(*recorded_verb(recorded(Path(scenario))), given)


@app.command()
def solve(
    scenario: o.Scenario,
    limit: Annotated[str | None, typer.Option(help="Such as map, density, moments or fixed-variance.")] = None,
    set_: o.Set = None, time: o.Time = None, size: o.Size = None, rescale: o.Rescale = None,
    replicates: o.Replicates = None, seed: o.Seed = None, record_every: o.RecordEvery = None,
    threads: o.Threads = None, interactions: o.Interactions = False, out: o.Out = None, overwrite: o.Overwrite = False,
) -> None:
    """Solve one limit; by default the exact one."""
    _carry_out("solve", el.solve, locals(), limit=limit)


@app.command()
def validate(
    scenario: o.Scenario,
    limit: Annotated[list[str] | None, typer.Option(help="Repeatable. Default: every limit without noise.")] = None,
    against: Annotated[Path | None, typer.Option(metavar="FILE", help="Your own table, like summary.csv.")] = None,
    require: Annotated[list[str] | None, typer.Option(metavar="NAME", help="Exit with 1 unless this agrees.")] = None,
    tolerance: o.Tolerance = 0.05, set_: o.Set = None, time: o.Time = None, size: o.Size = None,
    rescale: o.Rescale = None, replicates: o.Replicates = None, seed: o.Seed = None,
    record_every: o.RecordEvery = None, max_individuals: o.MaxIndividuals = None, threads: o.Threads = None,
    scheduler: o.Scheduler = None, resume: o.Resume = False, checkpoint_every: o.CheckpointEvery = None,
    out: o.Out = None, overwrite: o.Overwrite = False,
) -> None:
    """Judge limits against the individuals."""
    given, required = dict(locals()), [name.strip().lower().replace("_", "-") for name in require or ()]
    if "against" in required and against is None:
        raise InputError("--require", "names against, but there is no table. Add --against FILE.")

    def verb(model: Any, **settings: Any) -> Any:
        from ibm.model.resolve import resolve
        from validation.validate import default_limits

        names = limit or default_limits(resolve(model.changed(settings["parameters"])))
        names = [*names, *(name for name in required if name != "against")]
        return el.validate(model, names, against=against, tolerance=tolerance, **settings)

    found = _carry_out("validate", verb, given).findings["limits"]
    if failed := [f"{name} ({found[name]['verdict']})" for name in required if found[name]["verdict"] != "agrees"]:
        raise el.RunError(f"Required to agree, and did not: {', '.join(failed)}.")


@app.command()
def converge(
    scenario: o.Scenario,
    sizes: Annotated[str | None, typer.Option(metavar="1,4,16", help="The sizes to try.")] = None,
    rescales: Annotated[str | None, typer.Option(metavar="1,5,20", help="The rescales to try.")] = None,
    limit: Annotated[str | None, typer.Option(help="Default: the exact limit for sizes, spde for rescales.")] = None,
    tolerance: o.Tolerance = 0.05, set_: o.Set = None, time: o.Time = None, size: o.Size = None,
    rescale: o.Rescale = None, replicates: o.Replicates = None, seed: o.Seed = None,
    record_every: o.RecordEvery = None, max_individuals: o.MaxIndividuals = None, threads: o.Threads = None,
    scheduler: o.Scheduler = None, resume: o.Resume = False, checkpoint_every: o.CheckpointEvery = None,
    out: o.Out = None, overwrite: o.Overwrite = False,
) -> None:
    """Measure how the error of a limit falls with size or rescale."""
    _carry_out(
        "converge", el.converge, locals(), limit=limit, tolerance=tolerance,
        sizes=o.numbers(sizes, "--sizes"), rescales=o.numbers(rescales, "--rescales"),
    )


@app.command()
def invade(
    scenario: o.Scenario,
    invader: Annotated[str | None, typer.Option(help="Default: the last species.")] = None,
    founders: Annotated[int | None, typer.Option(help="Individuals that arrive. Default: 2.")] = None,
    threshold: Annotated[float | None, typer.Option(help="Default: half the invader's equilibrium.")] = None,
    burn_in: Annotated[float | None, typer.Option(help="The time that residents run first.")] = None,
    precision: Annotated[float | None, typer.Option(help="Run until the 95% interval is no wider than this.")] = None,
    pairs: Annotated[bool, typer.Option("--pairs", help="Every species into every other.")] = False,
    set_: o.Set = None,
    time: Annotated[float | None, typer.Option(help="After this a run is undecided. Default: 1000.")] = None,
    size: o.Size = None, rescale: o.Rescale = None, replicates: o.Replicates = None, seed: o.Seed = None,
    max_individuals: o.MaxIndividuals = None, threads: o.Threads = None,
    scheduler: o.Scheduler = None, resume: o.Resume = False, checkpoint_every: o.CheckpointEvery = None,
    out: o.Out = None, overwrite: o.Overwrite = False,
) -> None:
    """Estimate the chance that a few founders establish."""
    given = dict(locals())
    arguments = {name: given[name] for name in ("founders", "threshold", "burn_in", "precision")}
    if not pairs:
        _carry_out("invade", el.invade, given, invader=invader, **arguments)
    elif invader is None:
        _carry_out("pairs", el.invade_pairs, given, **arguments)
    else:
        raise InputError("--invader", "has no meaning with --pairs, where every species invades. Leave one out.")


@app.command()
def assemble(
    scenario: o.Scenario,
    limit: Annotated[str, typer.Option(help="moments, or no-variance for adaptive dynamics.")] = "moments",
    span: Annotated[str | None, typer.Option(metavar="LOW,HIGH", help="Where invaders are sought.")] = None,
    set_: o.Set = None, threads: o.Threads = None, out: o.Out = None, overwrite: o.Overwrite = False,
    seed: Annotated[int | None, typer.Option(help="Accepted, and unused: assembly draws nothing.")] = None,
) -> None:
    """Find the community that nothing can enter."""
    given = dict(locals())

    def verb(model: Any, **settings: Any) -> Any:
        return el.assemble(model, limit, span=o.numbers(span, "--span"), parameters=settings["parameters"])

    _carry_out("assemble", verb, given)


@app.command()
def sweep(
    scenario: o.Scenario,
    vary: Annotated[
        list[str] | None, typer.Option(metavar="NAME=VALUES", help="As a=1,2,4 or a=LOW:HIGH:COUNT. Repeatable.")
    ] = None,
    points: Annotated[Path | None, typer.Option(metavar="FILE", help="A table with a row for each point.")] = None,
    verb: Annotated[
        str | None, typer.Option("--verb", "--command", help="run (the default), solve, validate, invade or assemble.")
    ] = None,
    limit: Annotated[list[str] | None, typer.Option(help="For solve, which it implies, validate or assemble.")] = None,
    tolerance: Annotated[float | None, typer.Option(help="For validate.")] = None,
    precision: Annotated[float | None, typer.Option(help="For invade.")] = None,
    set_: o.Set = None, time: o.Time = None, size: o.Size = None, rescale: o.Rescale = None,
    replicates: o.Replicates = None, seed: o.Seed = None, record_every: o.RecordEvery = None,
    max_individuals: o.MaxIndividuals = None, threads: o.Threads = None,
    scheduler: o.Scheduler = None, resume: o.Resume = False, checkpoint_every: o.CheckpointEvery = None,
    out: o.Out = None, overwrite: o.Overwrite = False,
) -> None:
    """Repeat a command over a grid or a table of parameters."""
    _carry_out(
        "sweep", el.sweep, locals(), vary=o.varied(vary or []), points=points, verb=verb, limit=limit or None,
        tolerance=tolerance, precision=precision,
    )


@app.command()
def view(
    scenario: Annotated[str, typer.Argument(help="A built-in name or a TOML file.")] = "logistic-selection",
    set_: o.Set = None, time: o.Time = None, size: o.Size = None, rescale: o.Rescale = None, seed: o.Seed = None,
    port: Annotated[int | None, typer.Option(min=0, max=65535, help="Default: 8765, or any that is free.")] = None,
    browser: Annotated[bool, typer.Option("--open/--no-open", help="Open the page in a browser.")] = True,
) -> None:
    """Watch individuals beside their limit, in a browser."""
    settings = o.settings(locals())
    model = el.load(scenario).changed(**settings)
    from ecolimit.visual.server import serve

    serve(scenario, model, port, browser)


@app.command()
def analyse(
    source: Annotated[str, typer.Argument(help="A scenario, a stored run or limit, or a table of field data.")],
    limit: Annotated[str | None, typer.Option(help="Scenario: fixed-variance, moments or no-variance.")] = None,
    set_: o.Set = None,
    time: Annotated[float | None, typer.Option(help="Result: a recorded time. Default: the last.")] = None,
    replicate: Annotated[int | None, typer.Option(help="Result: which run. Default: 0.")] = None,
    column: Annotated[str | None, typer.Option(help="Table: the trait, if rows are individuals.")] = None,
    omega: Annotated[float | None, typer.Option(help="Table: competition is exp(-d^2 / omega^2).")] = None,
    threshold: Annotated[float | None, typer.Option(help="The least abundance. Default: 1e-3 in a limit.")] = None,
    seed: o.Seed = None, out: o.Out = None, overwrite: o.Overwrite = False,
) -> None:
    """Richness, spacing, stability and robustness of a community."""
    from ecolimit.terminal import carry_out

    own: dict[str, Any] = {"replicate": replicate, "column": column, "omega": omega, "threshold": threshold}
    settings = o.settings(locals()) | own
    carry_out(["analyse"], source, out, overwrite, lambda *_: [el.analyse(source, limit, **settings)])


@app.command()
def ranges(
    result: o.Stored,
    level: Annotated[float | None, typer.Option(help="The density at which a range ends. Default: half.")] = None,
    out: o.Out = None, overwrite: o.Overwrite = False,
) -> None:
    """Range limits, fronts and sympatry of a stored run or limit in space."""
    from ecolimit.terminal import carry_out

    carry_out(["ranges"], str(result), out, overwrite, lambda *_: [el.ranges(el.open(result), level=level)])


@app.command()
def animate(
    result: o.Stored,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The file to write.")] = Path("animation.gif"),
    overwrite: o.Overwrite = False,
) -> None:
    """Write a stored run or limit in space as a GIF."""
    print(f"Wrote {el.open(result).animate(out, overwrite=overwrite)}")


@app.command()
def vcf(
    result: o.Stored,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The file to write.")] = Path("genotypes.vcf"),
    species: Annotated[str | None, typer.Option(help="Default: the first with loci.")] = None,
    replicate: Annotated[int, typer.Option(help="Which run.")] = 0,
    time: Annotated[float | None, typer.Option(help="A snapshot. Default: the last.")] = None,
    overwrite: o.Overwrite = False,
) -> None:
    """Write the sampled genotypes of a stored run as VCF."""
    print(f"Wrote {el.open(result).to_vcf(out, species=species, replicate=replicate, time=time, overwrite=overwrite)}")


@app.command("import-plants")
def import_plants(
    rates: Annotated[Path, typer.Argument(help="A table with the columns species, lambda, g and s.")],
    alpha: Annotated[Path, typer.Argument(help="The competition matrix: a row for each species affected.")],
    out: Annotated[str, typer.Option(metavar="FILE", help="The scenario to write; - is standard output.")],
    species: Annotated[str | None, typer.Option(metavar="A,B", help="Default: all.")] = None,
    fill: Annotated[str | None, typer.Option(help="For NA: mean, zero, a number, or keep.")] = None,
    seeds: Annotated[float, typer.Option(help="Of each species at the start.")] = 100,
    overwrite: o.Overwrite = False,
) -> None:
    """Turn field tables of annual plants into a scenario."""
    _write_scenario(el.import_plants(rates, alpha, species=species, fill=fill, seeds=seeds).to_toml(), out, overwrite)
# fmt: on


def main(arguments: list[str] | None = None) -> None:
    gc.set_threshold(2000, 10, 100)  # full collections during the imports and at exit slow a short run
    atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("default", InputWarning)
        warnings.showwarning = lambda message, *_, **__: print(f"Note: {message}", file=sys.stderr)
        try:
            app(arguments, prog_name="ecolimit")
        except EcolimitError as error:
            print(f"Error: {error}", *getattr(error, "__notes__", ()), sep="\n", file=sys.stderr)
            sys.exit(2 if isinstance(error, InputError) else 1)
        except MemoryError:
            sys.exit("Error: out of memory. Lower size, replicates or the number of records.")
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            sys.exit(1)
