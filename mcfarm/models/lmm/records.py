"""The tables and the scratch rows that the LIBOR market model's kernels share."""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from mcfarm.kernels.jit import (
    OutMatrix,
    record,
    records,
)
from mcfarm.kernels.lanes import LANES
from mcfarm.models.lmm import volatility_step

WIDTH = 4 * LANES  # paths stepped together, so that their forwards stay in the fastest cache
GROUP = 3  # factors whose running sums are held at a time

PERIOD = record(today=float, accrual=float, inverse_accrual=float, displacement=float, basis=float)
# A step goes from a grid time to the next, or to a time between, and then observes there.
STEP = record(
    node=int,  # the node of the Brownian bridge whose increments it uses
    length=float,
    live=int,  # the first period that is not fixed during the step
    end=int,  # the period after the last that it steps
    on_grid=bool,  # if not, later steps do not start from it
    fixes=bool,  # whether it ends at the fixing of period `live`
    rebalances=bool,  # whether it ends a piece of the `overnight` account
    holding=float,  # that account's kappa s / tau, in the piece
    excess=float,  # (kappa - 1) / tau
    holding_slope=float,  # the derivatives of those two, in the log of the ratio behind kappa
    excess_slope=float,
    last_bond=int,  # the last tenor date whose bond its rows need; 0 if they need none
    first_row=int,
    end_row=int,
    **volatility_step.STEP_FIELDS,
)
# An observable, which fills out[index]. Its first asset is its unit, and the others are its terms.
ROW = record(
    index=int,
    state=int,
    shift=float,
    first_asset=int,
    end_asset=int,
    first_option=int,  # it also holds these `europeans`
    end_option=int,
    first_deviation=int,
    last_bond=int,  # as for a step
)
OPTION = record(
    first_asset=int,  # of its underlying
    end_asset=int,
    first_annuity=int,
    end_annuity=int,
    period=int,  # in which it expires
    strike=float,  # with the displacement; NaN if its rate is normal
)
ASSET = record(period=int, fixing=int, level=float, slope=float, next_level=float, next_slope=float)
NUMERAIRE_PERIOD, OVERNIGHT_PERIOD = -1, -2

Periods = Annotated[NDArray[np.void], records(PERIOD)]
Steps = Annotated[NDArray[np.void], records(STEP)]
Rows = Annotated[NDArray[np.void], records(ROW)]
Assets = Annotated[NDArray[np.void], records(ASSET)]
Options = Annotated[NDArray[np.void], records(OPTION)]
State = tuple[OutMatrix, OutMatrix, OutMatrix]  # forwards, bonds and carried, each [row, WIDTH]

# Rows of `carried`. Prices are in units of the bond at the end of the running period.
BANK = 0  # the spot numeraire
NEXT_AT_FIXING = 1  # 1 + accrual x the next period's forward, when the running period fixed
NUMERAIRE = 2
NEXT_CHANGE = 3  # 1 - (that growth then) / (that growth now), a martingale that starts at zero
OVERNIGHT = 4  # the overnight account over the numeraire
EXCESS = 5  # what that has gained in the running period, from holding `excess`
BEFORE = 2  # so many rows on, each of those two as it was last rebalanced
NEXT_BEFORE = 8  # the next period's growth then
OPTIONS = 9  # the value of a row's options
CARRIED = 10
