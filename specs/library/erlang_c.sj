model "Erlang C: the M/M/c queue"
  "Calls arrive at random and wait as long as it takes for one of c agents."

param c: int = 10    "agents"
param lambda = 8     "arrival rate"
param mu = 1         "service rate of one agent"
param target = 0.25  "a call should be answered within this time"
require c >= 1       "someone must answer"

state n: 0..inf = 0  "calls in the system"

threshold full: n >= c  "every agent is busy"

event arrive rate lambda -> n += 1
event finish rate min(n, c) * mu -> n -= 1

queue line: n, finish takes 1..min(n, c)
let waiting = stay(line, until = place <= c)  "a caller's wait"

measure delayed = prob(full)                     "chance that a call must wait"
measure queue = mean(max(0, n - c))              "mean calls waiting"
measure wait = queue / lambda                    "mean wait, by Little's law"
measure service_level = prob(waiting <= target)  "share of calls answered in time"
measure percentile = quantile(waiting, 0.95)     "the wait that 95% of calls stay within"

table "Staffing" show delayed, wait, service_level, percentile vary c in 9..14
optimum "Fewest agents for a short wait" minimize c vary c in 1..20 subject to wait <= 0.05
optimum "Fewest agents to answer 80% in time" minimize c vary c in 1..20 subject to service_level >= 0.8
distribution "Waiting time" of waiting
