model "Repair shop for several classes of machine"
  "R repairers share their time equally among all failed machines, which gives a product form."

param M: int = 26                       "machines in each class"
param R: int = 8                        "repairers"
param lambda = [0.05, 0.08, 0.1, 0.12]  "failure rates"
param mu = [0.6, 0.9, 1.1, 1.5]         "repair rates"

state down[k in 1..length(lambda)]: 0..M = 0

let failed = sum(down)

event fail[k in 1..length(lambda)] rate (M - down[k]) * lambda[k] -> down[k] += 1
event repair[k in 1..length(lambda)] when down[k] > 0 rate down[k] * mu[k] * min(1, R / failed) -> down[k] -= 1

measure waiting = mean(max(0, failed - R))
