model "k-out-of-n system of unlike components"
  "The system works while at least k components do. Each has its own failure rate and its own repairer."

param lambda = [0.01, 0.02, 0.02, 0.05]  "failure rates"
param mu = [0.5, 0.5, 1, 1]              "repair rates"
param k: int = 3                         "components needed"
param t = 100                            "mission time"

let n = length(lambda)  "components"
require length(mu) == n and 1 <= k <= n  "each component needs both rates"

state up[i in 1..n]: bool = true  "component i works"

threshold down: sum(up) < k  "too few components work"

event fail[i in 1..n] when up[i] rate lambda[i] -> up[i] = false
event repair[i in 1..n] when not up[i] rate mu[i] -> up[i] = true

measure availability = prob(not down)        "share of time the system works"
measure MTTF = time_to(down)                 "mean time to system failure"
measure reliability = survive(down, by = t)  "chance of no system failure by time t"

table "Effect of redundancy" show availability, MTTF vary k in 1..n
