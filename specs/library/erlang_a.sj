model "Erlang A: the M/M/c queue with abandonment"
  "Callers who wait for one of c agents lose patience, each at rate theta."

param c: int = 10  "agents"
param lambda = 10  "arrival rate"
param mu = 1       "service rate of one agent"
param theta = 0.5  "rate at which a waiting caller hangs up"

state n: 0..inf = 0  "calls in the system"

threshold full: n >= c  "every agent is busy"

event arrive rate lambda -> n += 1
event finish rate min(n, c) * mu -> n -= 1
event abandon when n > c rate (n - c) * theta -> n -= 1

measure lost = freq(abandon) / lambda  "share of callers who hang up"
measure delayed = prob(full)           "chance that a call must wait"
measure calls = mean(n)                "mean calls in the system"

plot "Lost calls by staffing" show lost vary c in 6..18, theta in [0.2, 1]
