"""The chance of waiting more than 1 in the E2/H3/5 queue, by LINE's exact routine for MAP/PH/c."""

import numpy as np
from line_solver.api.qsys.mapphc import qsys_mapphc

result = qsys_mapphc(
    D0=[[-12, 12], [0, -12]],
    D1=[[0, 0], [12, 0]],
    alpha=[1 / 3, 1 / 2, 1 / 6],
    S=-np.diag([2.0, 1.0, 6.0]),
    c=5,
    w_points=[1.0],
)
print(result.waitingTimeCCDF[0])
