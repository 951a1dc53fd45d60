"""Figure 6: cdfs of the four queues with Poisson arrivals."""

import pandas as pd
from matplotlib.figure import Figure

from experiments.paper.setting import FOUR_QUEUES, SCOV, Effort, cdf_studies, draw_cdfs
from experiments.studies.definition import Study, product

CAPTION = """The cdfs of AoI (top) and peak AoI (bottom) with Poisson arrivals, at two loads and two service scovs. The
data file holds the tails, 1 − cdf."""
CURVE = ["queue", "quantity", "rho", "scov"]


def studies(effort: Effort) -> list[Study]:
    return cdf_studies(effort, FOUR_QUEUES, product(rho=[0.75, 1.25], scov=[0.25, 4]))


def draw(data: pd.DataFrame) -> Figure:
    return draw_cdfs(data, "scov", SCOV)
