model "Closed queueing network"
  "N jobs circle among single-server stations. With the defaults, station 1 is a processor and the others are disks."

param N: int = 6          "jobs"
param mu = [4, 1.5, 2.5]  "service rates"
param P = [[0.1, 0.4, 0.5], [1, 0, 0], [1, 0, 0]]  "routing chances, from row to column"

let K = length(mu)  "stations"

state jobs[i in 1..K]: 0..N = if i == 1 then N else 0  "jobs at station i"

event move[i in 1..K, j in 1..K] when jobs[i] > 0 and i != j rate mu[i] * P[i, j]
  -> jobs[i] -= 1, jobs[j] += 1

measure throughput = mu[1] * prob(jobs[1] > 0)  "services at station 1 per unit time"
measure queue[i in 1..K] = mean(jobs[i])        "mean jobs at the station"

plot "Throughput by population" show throughput vary N in 1..12
