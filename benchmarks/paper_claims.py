"""The paper's claims, measured. Usage: paper_claims.py FOLDER, from `relayopt reproduce`."""

import sys
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from timing import table

import relayopt
from relayopt.study.experiments import EXPERIMENTS

SEM, ESEM, BASELINE = ({"method": name} for name in ("ocga+sem", "ocga+esem", "rg+epa"))
Claims = dict[str, str]


def mean(values: Any) -> str:
    return f"{float(values.mean()):,.1f} ± {1.96 * float(values.std()) / values.size**0.5:.1f}"


def change(values: Any, baseline: Any, less: int = 1) -> str:
    """The ratio of two means on the same samples, less 1, with its 95% interval."""
    values, baseline = np.asarray(values), np.asarray(baseline)
    ratio = values.mean() / baseline.mean()
    half = 1.96 * (values - ratio * baseline).std() / baseline.mean() / values.size**0.5
    digits = int(np.clip(1 - np.floor(np.log10(100 * half + 1e-12)), 1, 4))
    return f"{100 * (ratio - less):+.{digits}f} ± {100 * half:.{digits}f}%"


def at(dbm: int, relay_dbm: int | None = None) -> dict[str, int]:
    return {"bs_power_dbm": dbm, "relay_power_dbm": dbm if relay_dbm is None else relay_dbm}


def grouping(results: xr.Dataset) -> Claims:
    esga, ocga = results.isel(method=0), results.isel(method=1)
    claims = {
        f"OCGA's SE against ESGA's, alpha {a}": change(ocga.se.sel(alpha=a), esga.se.sel(alpha=a))
        for a in (0.1, 0.5)
    }
    for name in ("groups", "groups_before_pruning"):
        few, many = (method[name].sel(alpha=0.5) for method in (ocga, esga))
        claims[f"OCGA's {name}, alpha 0.5"] = mean(few)
        claims[f"OCGA's share of ESGA's {name}"] = change(few, many, less=0).lstrip("+")
    return claims


def budgets(results: xr.Dataset) -> Claims:
    sem, esem = results.isel(method=0), results.isel(method=1)
    means = sem.ese.mean("sample").to_series()
    return {
        "SEM's ESE peaks at (dBm)": "/".join(map(str, means.idxmax())),
        "SEM's ESE, 40/40 against 30/30 dBm": change(sem.ese.sel(at(40)), sem.ese.sel(at(30))),
        "SEM's ESE against ESEM's, 40/40 dBm": change(sem.ese.sel(at(40)), esem.ese.sel(at(40))),
        "ESEM's ESE, 40/40 against 30/30 dBm": change(esem.ese.sel(at(40)), esem.ese.sel(at(30))),
    }


def trends_in_budgets(results: xr.Dataset) -> Claims:
    sem, esem = results.sel(SEM), results.sel(ESEM)
    return {
        "ESEM's ESE, 60/60 against 40/40 dBm": change(esem.ese.sel(at(60)), esem.ese.sel(at(40))),
        "SEM's ESE against ESEM's, 20/20 dBm": change(sem.ese.sel(at(20)), esem.ese.sel(at(20))),
        "SEM's SE, BS 30 to 40 dBm": change(sem.se.sel(at(40, 30)), sem.se.sel(at(30))),
        "SEM's SE, relays 30 to 40 dBm": change(sem.se.sel(at(30, 40)), sem.se.sel(at(30))),
    }


def relays(results: xr.Dataset) -> Claims:
    sem = results.isel(method=0).sel(radius_km=0.75)
    return {
        f"{name.upper()}, {few} to {many} relays": change(*sem[name].sel(relays=[many, few]))
        for name, few, many in (("se", 0, 2), ("se", 2, 4), ("ese", 2, 4))
    }


def trend(results: xr.Dataset, key: str, per_block: bool = False) -> Claims:
    """SEM from the least value of a key to the greatest, with the other key at its default."""
    others = {"relays": 2, "blocks": 6, "bs_antennas": 4}
    sem = results.sel(SEM | {k: v for k, v in others.items() if k in results.dims and k != key})
    claims = {}
    for name in ("se", "ese"):
        values = sem[name] / sem["blocks"] if per_block else sem[name]
        label = f"{name.upper()}{' for a block' * per_block}, {key} {sem[key].values}"
        steps = np.round(values.mean("sample").values, 4)
        claims[label] = f"{change(values.isel({key: -1}), values.isel({key: 0}))}; means {steps}"
    return claims


def baseline(name: str, results: xr.Dataset) -> Claims:
    means = results[["se", "ese"]].mean("sample")
    worst = means.sel(BASELINE) < means.drop_sel(BASELINE).min("method")
    counts = f"{int(worst.se.sum())} in SE and {int(worst.ese.sum())} in ESE, of {worst.se.size}"
    return {f"points of {name} where RG-EPA is worst": counts}


def all_claims(runs: dict[str, xr.Dataset]) -> Claims:
    claims = grouping(runs["grouping"]) | budgets(runs["budgets"])
    claims |= trends_in_budgets(runs["budgets"]) | relays(runs["relays"])
    claims |= trend(runs["relays"], "radius_km") | trend(runs["blocks"], "bs_antennas")
    claims |= trend(runs["blocks"], "blocks", per_block=True) | trend(runs["blocks"], "blocks")
    for name in list(runs)[1:]:
        claims |= baseline(name, runs[name])
    return claims


def main() -> None:
    runs = {name: relayopt.load_results(Path(sys.argv[1], f"{name}.nc")) for name in EXPERIMENTS}
    table(["quantity", "relayopt"], all_claims(runs).items())
    statuses = np.concatenate([run["status"].values.ravel() for run in runs.values()])
    gap = max(float(run["gap"].max()) for run in runs.values())
    print(f"\nOptimal, bounded, heuristic, failed: {np.bincount(statuses, minlength=4)}")
    print(f"Largest gap: {gap:.1e}")


if __name__ == "__main__":
    main()
