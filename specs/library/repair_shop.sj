model "Repair shop with spares"
  "M machines run and S stand by. One repairer starts once N have failed, and works until none is left."

param M: int = 5    "machines needed"
param S: int = 3    "warm spares"
param N: int = 2    "failures that call the repairer"
param lambda = 0.1  "failure rate of a running machine"
param alpha = 0.02  "failure rate of a spare"
param mu = 1.5      "repair rate"
param t = 100       "mission time"
require 1 <= N <= M + S  "the repairer would never start"

state n: 0..M + S = 0  "failed machines"

threshold short: n > S  "fewer than M machines run"
policy repairing: on when n >= N, off when n == 0

let failures = if n <= S then M * lambda + (S - n) * alpha
               else (M + S - n) * lambda

event fail rate failures -> n += 1
event repair when repairing rate mu -> n -= 1

measure failed = mean(n)                      "mean failed machines"
measure availability = prob(not short)        "share of time with all M running"
measure MTTF = time_to(short)                 "mean time to the first shortage"
measure reliability = survive(short, by = t)  "chance of no shortage by time t"
measure cost = 50 * failed + 15 * S + 20 * mu + 30 * prob(repairing)  "cost per unit time"

table "Effect of the threshold" show failed, availability vary N in 1..4, lambda in [0.1, 0.2]
plot "Reliability" show reliability vary t in 0..500, S in [2, 3, 4]
optimum "Cheapest design" minimize cost vary S in 0..8, mu in 0.5..4 subject to availability >= 0.99
