model "M/G/1 queue with an unreliable server"
  "The server can break down while it works. After the repair, the job goes on where it stopped."

param lambda = 0.5  "arrival rate"
param service = 1   "mean service time"
param cs2 = 0.25    "squared coefficient of variation of the service time"
param alpha = 0.1   "breakdown rate while serving"
param fastest = 1   "shortest repair"
param slowest = 3   "longest repair"

state n: 0..inf = 0  "jobs in the system"
state broken: bool   "the server is under repair"

let working = n > 0 and not broken

event arrive rate lambda -> n += 1
event serve when working after gamma(mean = service, scv = cs2) resume -> n -= 1
event break when working rate alpha -> broken = true
event repair when broken after uniform(fastest, slowest) -> broken = false

measure L = mean(n)                      "mean jobs in the system"
measure availability = prob(not broken)  "share of time the server is sound"
measure MTFF = time_to(broken)           "mean time to the first breakdown"
