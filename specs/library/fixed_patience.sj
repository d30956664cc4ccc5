model "The M/M/c queue with fixed patience"
  "Callers are served in order. One who has waited for a fixed time without reaching an agent hangs up."

param c: int = 2    "agents"
param lambda = 2    "arrival rate"
param mu = 1        "service rate of one agent"
param patience = 5  "longest that a caller waits"

state n: 0..inf = 0  "calls in the system"

event arrive rate lambda -> n += 1
event finish rate min(n, c) * mu -> n -= 1
event abandon when n > c after constant(patience) copies n - c -> n -= 1

# Each waiting caller has a clock of their own.
queue line: n, finish takes 1..min(n, c), abandon takes c + 1..n
let waiting = stay(line, until = place <= c)  "a caller's wait, whether served or not"

measure lost = freq(abandon) / lambda  "share of callers who hang up"
measure wait = mean(waiting)           "mean wait"
measure prompt = prob(waiting == 0)    "share of calls answered at once"
