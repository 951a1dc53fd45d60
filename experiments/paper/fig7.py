"""Figure 7: cdfs of the bufferless queues with phase-type arrivals."""

import pandas as pd
from matplotlib.figure import Figure

from experiments.paper.setting import ARRIVAL_SCOV, BUFFERLESS, Effort, cdf_studies, draw_cdfs
from experiments.studies.definition import Study, product

CAPTION = """The cdfs of AoI (top) and peak AoI (bottom) with service scov 0.2, at two loads and two arrival scovs. The
data file holds the tails, 1 − cdf."""
CURVE = ["queue", "quantity", "rho", "arrival_scov"]


def studies(effort: Effort) -> list[Study]:
    return cdf_studies(effort, BUFFERLESS, product(rho=[0.75, 1.25], arrival_scov=[0.25, 4], scov=[0.2]))


def draw(data: pd.DataFrame) -> Figure:
    return draw_cdfs(data, "arrival_scov", ARRIVAL_SCOV)
