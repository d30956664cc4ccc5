model "Erlang A: the M/M/c queue with abandonment"
  "Callers who wait for one of c agents lose patience, each at rate theta."

param c: int = 10    "agents"
param lambda = 10    "arrival rate"
param mu = 1         "service rate of one agent"
param theta = 0.5    "rate at which a waiting caller hangs up"
param target = 0.25  "a call should be answered within this time"

state n: 0..inf = 0  "calls in the system"

threshold full: n >= c  "every agent is busy"

event arrive rate lambda -> n += 1
event finish rate min(n, c) * mu -> n -= 1
event abandon when n > c rate (n - c) * theta -> n -= 1

queue line: n, finish takes 1..min(n, c), abandon takes c + 1..n
let answered = stay(line, until = place <= c, ended_by = [arrive, finish])  "the wait of a caller who is served"

measure lost = freq(abandon) / lambda  "share of callers who hang up"
measure delayed = prob(full)           "chance that a call must wait"
measure calls = mean(n)                "mean calls in the system"
measure speed = mean(answered)         "mean speed of answer"
measure service_level = (1 - lost) * prob(answered <= target)  "share of all calls that are answered in time"

table "Staffing" show delayed, lost, speed, service_level vary c in 8..15
optimum "Fewest agents to answer 80% in time" minimize c vary c in 1..20 subject to service_level >= 0.8
plot "Lost calls by staffing" show lost vary c in 6..18, theta in [0.2, 1]
