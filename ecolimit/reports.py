"""A study's findings as sections: all of them on one self-contained page, and the first in a terminal."""

import base64
import importlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import jinja2

from ecolimit.result import Result, provenance
from validation.fronts import LAG

Found = dict[str, Any]


@dataclass(frozen=True)
class Section:
    title: str
    text: Sequence[str] = ()
    table: Sequence[Sequence[str]] = ()  # its first row is the header
    figure: str = ""  # a function of ecolimit.plots, as "module.name"


def _share(value: float | None, sign: str = "") -> str:
    return "-" if value is None else f"{value:{sign}.1%}" if abs(value) < 100 else f"{value:{sign}.2g} times"


def _number(value: float | None, digits: int = 4) -> str:
    return "-" if value is None else f"{value:,.0f}" if 10**digits <= abs(value) < 1e9 else f"{value:.{digits}g}"


def _range(found: Found, show: Callable[[Any], str], low: str = "low", high: str = "high") -> str:
    return "unbounded" if found[low] is None or found[high] is None else f"{show(found[low])} to {show(found[high])}"


def _where(check: Found, kind: str, result: Result) -> str:
    what = "SD of " * (kind == "spread") + check["observable"] if kind != "extinction" else kind
    return f"{what}{(' of ' + check['species']) * (result.sizes['species'] > 1)}, t = {check['time']:g}"


def _gap_cells(check: Found, kind: str, result: Result) -> list[str]:
    return [_share(check["gap"], "+"), _range(check, lambda value: _share(value, "+")), _where(check, kind, result)]


def _distribution(name: str, limit: Found, result: Result) -> Iterator[Section]:
    checks = [["Check", "Verdict", "Tolerance", "Gap", "95% band", "Where"]]
    checks += [[k, c["verdict"], _share(c["tolerance"]), *_gap_cells(c, k, result)] for k, c in limit["checks"].items()]
    text = f"The verdict needs all three checks to agree. The limit has {limit['replicates']:,} replicates."
    yield Section(f"{name}: in distribution", [text], checks)
    rows = [["Species", "Observable", "Of", "Mean ± SE", "Variance ± SE", "Extinct (95%)", "Distance (95%)"]]
    for row in limit["distribution"]:
        apart = f"{_share(row['distance']['value'])} ({_range(row['distance'], _share)})"
        for side in ("individuals", "limit"):
            own, first = row[side], side == "individuals"
            moments = [f"{_number(own[k])} ± {_number(own[k + '_error'], 2)}" for k in ("mean", "variance")]
            lost = (
                f"{_share(own['extinction']['probability'])} ({_range(own['extinction'], _share)})"
                if "extinction" in own
                else ""
            )
            rows.append([row["species"] * first, row["observable"] * first, side, *moments, lost, apart * first])
    text = "Means and variances are across replicates. The distance is Wasserstein's, in the units of the gaps."
    yield Section(f"{name}: at the end", [text], rows)


def _shape(found: Found | None) -> list[str]:
    if found is None:
        return []
    words = {
        "normal": "are close to normal",
        "not normal": "are not normal",
        "inconclusive": "may or may not be normal",
    }
    parts = [
        f"{name.replace('_', ' ')} {_number(one['value'], 3)} "
        f"({_range(one, lambda v: _number(v, 3))}; tolerance {one['tolerance']})"
        for name in ("skewness", "excess_kurtosis")
        for one in [found[name]]
    ]
    return [f"The individuals' breeding values {words[found['verdict']]}. At their worst: {' and '.join(parts)}."]


def _space(result: Result, limits: Found, behind: Found) -> Iterator[Section]:
    text = "Each species is compared over the whole habitat, and in zones of it. A rectangle is drawn pooled over y."
    yield Section("Profiles", [text], figure="validation.profiles")
    if behind:
        rows = [["Limit", "Verdict", "Gap", "95% band", "Where"]]
        rows += [[name, own["verdict"], *_gap_cells(own, "mean", result)] for name, own in behind.items()]
        yield Section("Behind the front", ["Only zones that the limit had filled by half the time are compared."], rows)
        rows = [["Limit", "Species", "Front", "Time", "The limit's x", "Lag of individuals ± SE"]]
        for name, own in ((name, own) for name, limit in limits.items() for own in limit.get("fronts", ())[:8]):
            lag = f"{_number(own['lag'], 3)} ± {_number(own['error'], 2)}"
            rows.append([name, own["species"], own["side"], f"{own['time']:g}", _number(own["limit"]), lag])
        yield Section("Fronts", [LAG], rows)


def _ranges(result: Result, found: Found) -> Iterator[Section]:
    names = {"range_low": "From x", "range_high": "To x", "speed": "Speed", "amplitude": "Amplitude", "level": "Level"}
    rows, text = [["Species", *names.values()]], []
    for name, own in list(found["species"].items())[:12]:
        rows.append([name, *(_number(own[key], 6) for key in names)])
        if even := own["plateau"]:
            state = f"density {_number(even['density'], 7)} and variance {_number(even['variance'], 7)}"
            end = f" It dies out beyond a gradient of {_number(even['critical_gradient'])}." * bool(
                even["critical_gradient"]
            )
            text.append(f"Alone on an endless gradient of {even['gradient']:.4g}, {name} has {state}.{end}")
    for own in (own for own in found["pairs"][:12] if own["sympatry"]):
        shared = (
            f"share an extent of {_number(own['sympatry'])}, where their means differ by {_number(own['displacement'])}"
        )
        text.append(f"{own['species']} and {own['other']} {shared}.")
    yield Section("Ranges", text, rows)


def _validate(result: Result, found: Found) -> Iterator[Section]:
    limits, count = found["limits"], found["replicates"]
    rows = [["Limit", "Verdict", "Gap", "95% band", "Where", "Main cause"]]
    for name, limit in limits.items():
        kind = limit["deciding_check"]
        rows.append([name, limit["verdict"], *_gap_cells(limit["checks"][kind], kind, result), limit["cause"]])
    advice: dict[str, list[str]] = {}
    for name, limit in limits.items():
        advice.setdefault(limit["advice"], []).append(name)
    text = [f"{', '.join(names)}: {words}" for words, names in advice.items() if words]
    lost = [f"{name} survives in {alive:,}" for name, alive in found["survivors"].items() if alive < count]
    more = f", and {len(lost) - 8} more species are lost in some" * (len(lost) > 8)
    text.append(f"Of {count:,} runs, {', '.join(lost[:8])}{more}." if lost else f"All {count:,} runs survive.")
    if behind := {name: limit["behind_the_front"] for name, limit in limits.items() if "behind_the_front" in limit}:
        text += [
            "Behind the front: " + ", ".join(f"{name} {own['verdict']}" for name, own in behind.items()) + ".",
            LAG,
        ]
    yield Section("Verdicts", text, rows)
    if "profile" in result:
        yield from _space(result, limits, behind)
    some = [f"Of {result.sizes['species']} series, those with the largest gaps are drawn."] * (
        result.sizes["species"] > 6
    )
    yield Section("Individuals over the limits", some, figure="validation.draw")
    rule = (
        f"A gap is the individuals' mean less the limit: relative for abundance and variance, and in trait SDs for the "
        f"mean. A limit agrees if the whole band lies within {100 * found['tolerance']:g}%, and differs if it lies "
        "wholly outside somewhere. The band holds for all times, species and observables at once."
    )
    yield Section("Gaps", [rule], figure="validation.gaps")
    causes = list(dict.fromkeys(cause for limit in limits.values() for cause in limit["split"]))
    rows = [["Limit", "Gap", "Where", *(cause.capitalize() for cause in causes)]]
    for name, limit in limits.items():
        gap, _, where = _gap_cells(limit["checks"]["mean"], "mean", result)
        parts = [_share(limit["split"].get(cause), "+") for cause in causes[1:]]
        rows.append([name, gap, where, "±" + _share(limit["split"][causes[0]]), *parts])
    split = (
        "The parts add up to the gap. Finite size shrinks with more individuals, and the time step with a larger "
        "rescale. Closure comes from taking traits to be normal, and nothing shrinks it. Sampling error is the "
        "uncertainty of the gap and of its first part."
    ) + " The interaction radius is the neighbourhood of rivals and mates, which moments leaves out." * (
        "profile" in result
    )
    yield Section("Where the gap comes from", [split], rows)
    rows, compared = [["Of", "Observable", "Individuals", *limits]], result.scale.notnull().any(["limit", "time"])
    for name, own in list(found["final"].items())[:12]:
        for key in (key for key in own if compared.sel(species=name, observable=key)):
            rows.append(
                [name, key, _number(own[key], 7), *(_number(each["final"][name][key], 7) for each in limits.values())]
            )
    yield Section(f"At t = {result.time.values[-1]:g}", [], rows)
    if "histogram" in result:
        yield Section("Trait distributions", _shape(found["gaussianity"]), figure="validation.histograms")
    if found["clusters"]:
        rows = [["Against", "Distance", "95% interval", "Where"]]
        for name, own in found["clusters"]["distances"].items():
            rows.append([name, f"{own['gap']:.3f}", _range(own, lambda v: f"{v:.3f}"), _where(own, "shape", result)])
        text = [
            "The distance is Wasserstein's, in trait SDs. A limit whose shape is beyond the tolerance differs, however "
            "near its moments are. The assembled community is an equilibrium, which a short run has yet to reach."
        ]
        yield Section("Clusters", text, rows)
    for name, limit in limits.items():
        if "distribution" in limit:
            yield from _distribution(name, limit, result)


def _converge(result: Result, found: Found) -> Iterator[Section]:
    variable, measure = found["variable"], found["measure"]
    rows = [[variable.capitalize(), "Single runs", "Bias", "95% interval", "Noise floor", "Fitted", "Verdict"]]
    for point in found["points"]:
        bias = point["bias"]
        errors = [
            _percent(point["rmse"]["value"]),
            _percent(bias["value"]),
            _range(bias, _percent),
            _percent(bias["floor"]),
        ]
        rows.append([f"{point[variable]:g}", *errors, "yes" if point[measure]["resolved"] else "no", point["verdict"]])
    text = []
    if (size := found.get("single_runs_hold_from")) is not None:
        text.append(f"A single run's typical error is within the tolerance from a size of about {_number(size, 2)}.")
    yield Section("Errors", text, rows)
    method = (
        "Errors are root-mean-squares over times and species, in the units of the tolerance. The bias is that of the "
        "mean over runs, with the share of sampling taken off. Noise alone stays under the floor 95 times in 100."
    )
    yield Section(f"Error against {variable}", [method], figure="convergence.draw")
    rows = [["Measure", "Observable", "Order", "95% interval"]]
    for name, parts in found["orders"].items():
        for part, fit in parts.items():
            if fit["order"] is not None and (name == "bias" or variable == "size"):
                interval = _range(fit, lambda value: f"{value:.2f}", "order_low", "order_high")
                rows.append([{"rmse": "single runs"}.get(name, name), part, f"{fit['order']:.2f}", interval])
    if len(rows) > 1:
        yield Section("Orders by observable", [], rows)


def _percent(value: float | None) -> str:
    return "-" if value is None else f"{value:.2%}"


def _invade(result: Result, found: Found) -> Iterator[Section]:
    rows = [["Outcome", "Runs", "Share", "Median time", "5% to 95% of times"]]
    for outcome, key in (("established", "time_to_establishment"), ("lost", "time_to_loss"), ("undecided", "")):
        times = found.get(key)
        cells = [_number(times["median"]), _range(times, _number, "q05", "q95")] if times else ["-", "-"]
        rows.append([outcome, f"{found[outcome]:,}", _percent(found[outcome] / found["replicates"]), *cells])
    text = f"Established means reaching an abundance of {_number(found['threshold'])}."
    if found["growth_factor"] is not None:
        text += f" The founders' growth factor is {_number(found['growth_factor'])} per unit of time."
    yield Section("Outcomes", [text, *found["notes"]], rows)
    method = f"Trajectories follow the first {found['followed']:,} runs past the threshold. "
    if found["residents"]:
        method += f"Residents start at the limit's equilibrium, and run for {found['burn_in']:g} units of time first. "
    method += "The prediction is the chance that some founder's line never dies out, were the residents constant."
    yield Section("The way there", [method], figure="invasion.draw")


def _pairs(result: Result, found: Found) -> Iterator[Section]:
    rows = [["Status", "Pairs"], *([status, f"{count:,}"] for status, count in found["statuses"].items() if count)]
    text = [f"{name} cannot persist alone: it {reason}." for name, reason in found["cannot_persist"].items()]
    if undecided := sum(pair.get("undecided", 0) for pair in found["pairs"]):
        text.append(f"Runs undecided at t = {found['time_limit']:g}, over all pairs: {undecided:,}.")
    yield Section("Pairs", text, rows)
    yield Section("Chance of establishing", figure="pairs.draw")
    rows = [["Resident", "Invader", "Growth factor", "Chance", "95% interval", "Predicted", "Undecided", "Remark"]]
    for pair in sorted(found["pairs"], key=lambda pair: (not pair["poor_chance"], "probability" not in pair)):
        chance = [_percent(pair["probability"]), _range(pair, _percent)] if pair.get("replicates") else ["-", "-"]
        remark = "grows, but a poor chance" if pair["poor_chance"] else pair["status"].replace("measured", "")
        remark += f" (NA: {', '.join(pair['missing'])})" * bool(pair["missing"])
        numbers = [
            _number(pair.get("growth_factor")),
            *chance,
            _percent(pair.get("predicted")),
            _number(pair.get("undecided")),
        ]
        rows.append([pair["resident"], pair["invader"], *numbers, remark])
    text = ["An invader that shrinks on average can still reach the threshold for a while; its predicted chance is 0."]
    yield Section("Every pair", text, rows)


def _assemble(result: Result, found: Found) -> Iterator[Section]:
    frame = result.to_dataframe()
    rows = [[cell if isinstance(cell, str) else f"{round(cell, 9) + 0:.6g}" for cell in row] for row in frame.values]
    text = [
        f"Variance of {trait}: "
        + ", ".join(f"{_number(round(value, 12))} {name.replace('_', ' ')}" for name, value in parts.items())
        + "."
        for trait, parts in found["variance_split"].items()
    ]
    yield Section("Community", text, [list(frame), *rows])


def _analyse(result: Result, found: Found) -> Iterator[Section]:
    names = {
        "richness": "Richness",
        "richness_ratio": "Expected richness, over that without variation",
        "closest_pair": "Closest pair of means",
        "spacing_cv": "CV of spacing",
        "spacing_p": "Chance of one as even",
        "robustness": "Average robustness",
        "robustness_heterogeneity": "Robustness heterogeneity",
        "feasibility_domain": "Feasibility domain",
        "leading_eigenvalue": "Leading eigenvalue (stable if negative)",
    }
    text = ["Robustness needs the width of competition: add --omega."] * (
        found["source"] == "table" and "competition" not in result
    )
    if pair := found["convergence"]:
        verb, fate = "keep" if pair["converges"] else "do not keep", "can" if pair["feasible"] else "cannot"
        text.append(
            f"At a shared mean of {round(pair['mean'], 6) + 0:g} the two {verb} together, and {fate} both live."
        )
    rows = [[label, _number(found[name])] for name, label in names.items() if found[name] is not None]
    yield Section("Community", text, [["Measure", f"Value ({found['source']})"], *rows])


def _sweep(result: Result, found: Found) -> Iterator[Section]:
    frame = result.to_dataframe().query("error == ''").drop(columns="error")
    if "time" in frame:
        ends = frame[frame.time == frame.groupby(found["axes"]).time.transform("max")]
        keys = [*dict.fromkeys(found["axes"] + found["varied"]), "species"]
        frame = ends.groupby(keys, sort=False)[["abundance", "mean", "variance"]].mean().reset_index()
    rows = [[cell if isinstance(cell, str) else f"{cell:.6g}" for cell in row] for row in frame.values[:20]]
    text = [f"{len(frame) - 20:,} more rows are in sweep.csv."] * (len(frame) > 20)
    for own in found["failed"][:5]:
        text.append(f"At {', '.join(f'{name} = {value:g}' for name, value in own['point'].items())}: {own['error']}")
    yield Section("Points", text, [list(frame), *rows])


_SECTIONS = {
    "analyse": _analyse,
    "ranges": _ranges,
    "sweep": _sweep,
    "assemble": _assemble,
    "validate": _validate,
    "converge": _converge,
    "invade": _invade,
    "pairs": _pairs,
}


def sections(result: Result) -> Iterator[Section]:
    return _SECTIONS[result.attrs["kind"]](result, result.findings)


def page(result: Result) -> str:
    def image(name: str) -> str:
        module, function = name.split(".")
        figure = getattr(importlib.import_module(f"ecolimit.plots.{module}"), function)(result)
        return base64.b64encode(figure._repr_png_()).decode()

    pages = jinja2.Environment(
        loader=jinja2.PackageLoader("ecolimit"), autoescape=True, undefined=jinja2.StrictUndefined
    )
    return pages.get_template("report.html").render(
        answer=result.findings["answer"],
        model=result.model,
        sections=sections(result),
        image=image,
        **provenance(result),
    )
