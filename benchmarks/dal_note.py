"""The worst-of note in DAL, on one thread. It takes its market as JSON on standard input, and prints its figures."""

import json
import os
import sys
import time

os.environ["DAL_NUM_THREADS"] = "1"

import dal

given = json.load(sys.stdin)
today, names = dal.Date_(2027, 1, 4), ["A", "B", "C"]
dal.EvaluationDate_Set(today)
surface = dal.LocalVolSurfaceData_New(
    "surface", given["spots"], given["times"], dal.DoubleMatrix_(given["volatilities"])
)
assets = [
    dal.HybridLocalVolEquityData_New(name, f"EQ[{name}]", "USD", name, 100.0, given["yield"], surface, 1.0)
    for name in names
]
correlations = dal.DoubleMatrix_([[1.0 if a == b else given["correlation"] for b in names] for a in names])
model = dal.HybridModelData_New(
    "model",
    "USD",
    [dal.HybridDeterministicRateData_New("rate", "USD", given["rate"]), *assets],
    dal.HybridConstantCorrelationData_New("correlation", names, correlations),
)
events = []
for week in range(1, 157):
    lines = ["alive = 1 hit = 0"] * (week == 1)
    lines += ["worst = MIN(FIX(EQ[A]), FIX(EQ[B]), FIX(EQ[C])) / 100", "IF worst < 0.6 THEN hit = 1 END"]
    if week % 13 == 0:
        lines += [
            "IF worst >= 0.7 THEN note PAYS 2 * alive END",
            "IF worst >= 1 THEN note PAYS 100 * alive alive = 0 END",
        ]
    lines += ["note PAYS 100 * alive * (1 - hit + hit * MIN(worst, 1))"] * (week == 156)
    events.append("\n".join(lines))
product = dal.Product_New([today.AddDays(7 * week) for week in range(1, 157)], events)

started = time.perf_counter()
value = dal.MonteCarlo_Value(product, model, given["paths"], "sobol", False, given["adjoint"], 0.01, True)
print(json.dumps({"seconds": time.perf_counter() - started, "estimate": value["PV"], "slopes": len(value) - 1}))
