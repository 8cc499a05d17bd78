"""Sudden infant deaths in North Carolina's 100 counties, 1974 to 1978: Cressie's map.

The counts are Poisson. Their log rate has a term for the share of non-white births, and an
intrinsic autoregression, under which each county is like its neighbours.
"""

import sys
from pathlib import Path

import geopandas
import libpysal
import numpy as np
import pymc as pm

import pymc_is as pmi


def north_carolina() -> tuple[geopandas.GeoDataFrame, np.ndarray]:
    """Return the counties, and the matrix that marks those whose borders touch."""
    counties = geopandas.read_file(libpysal.examples.get_path("sids2.shp"))
    return counties, np.array([counties.touches(shape) for shape in counties.geometry], int)


def deaths_model(counties: geopandas.GeoDataFrame, neighbours: np.ndarray) -> pm.Model:
    births, share = (
        counties["BIR74"].to_numpy(),
        (counties["NWBIR74"] / counties["BIR74"]).to_numpy(),
    )
    with pm.Model(coords={"county": counties["NAME"]}) as model:
        field = pm.HalfNormal("sd", 1) * pm.ICAR("phi", neighbours, dims="county")
        log_rate = pm.Normal("intercept", 0, 2) + pm.Normal("nonwhite", 0, 3) * share + field
        rate = pm.Deterministic("rate", pm.math.exp(log_rate), dims="county")
        pm.Poisson("deaths", rate * births / 1_000, observed=counties["SID74"], dims="county")
    return model


def main(quick: bool = False) -> pmi.Fit:
    counties, neighbours = north_carolina()
    with deaths_model(counties, neighbours):
        fit = pmi.fit_ml()
        idata = pmi.sample_importance(200 if quick else 2_000, random_seed=1, progressbar=not quick)
    print(fit)

    rates = idata.posterior["rate"].stack(sample=("chain", "draw"))
    counties["rate"], worst = rates.mean("sample"), rates.mean("sample").idxmax().item()
    lower, upper = rates.sel(county=worst).quantile([0.05, 0.95]).values
    print(f"the highest rate is {worst}'s: {lower:.1f} to {upper:.1f} in 1,000 births (90%)")
    legend = {"label": "deaths in 1,000 births", "orientation": "horizontal"}
    axes = counties.plot("rate", legend=True, legend_kwds=legend, figsize=(8, 4))
    axes.set(title="Sudden infant deaths, 1974 to 1978: posterior mean", xticks=[], yticks=[])
    if not quick:
        Path("output").mkdir(exist_ok=True)
        axes.figure.savefig("output/infant_deaths.png", dpi=150)
    return fit


if __name__ == "__main__":
    main(quick="--quick" in sys.argv)
