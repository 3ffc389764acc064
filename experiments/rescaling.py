"""Week et al. (2020), Fig. 2: a branching random walk approaches its diffusion as generations shorten."""

import numpy as np
import pandas as pd

import ecolimit as el
from experiments.common import Drawn, main, panels


def sample_paths(quick: bool) -> Drawn:
    figure, axes = panels(3, 2, width_ratios=[3, 2], sharex=True, sharey="col")
    tables = []
    for (cloud, totals), rescale in zip(axes, (1, 5, 20), strict=True):
        time, every = 10 if quick else 50, 1 / min(rescale, 5)
        settings = {"size": 0.2, "rescale": rescale, "time": time, "record_every": every, "replicates": 1}
        run = el.simulate("logistic-selection", **settings, snapshots=round(time / every) + 1)
        values = run.breeding_value.isel(replicate=0, species=0).dropna("individual", how="all")
        times = np.broadcast_to(values.snapshot.values[:, None], values.shape)
        cloud.plot(times.ravel(), values.values.ravel(), ".", ms=2 / rescale**0.5, alpha=0.4, color="black", mew=0)
        cloud.set(ylabel="Breeding value", title=f"n = {rescale}")
        totals.plot(run.time, run.abundance[0, :, 0], label="individuals")
        totals.plot(
            run.time,
            el.solve("logistic-selection", "spde", **settings).abundance[0, :, 0],
            lw=0.8,
            label="a path of spde",
        )
        totals.set(ylabel="Abundance")
        tables.append(run.to_dataframe().assign(rescale=rescale))
    axes[0, 1].legend(frameon=False)
    figure.supxlabel("Time")
    return figure, pd.concat(tables)


FIGURES = [sample_paths]

if __name__ == "__main__":
    main("rescaling", __doc__, FIGURES)
