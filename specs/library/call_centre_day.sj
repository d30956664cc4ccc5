model "A call centre's day"
  "Calls come at a rate that follows the time of day, agents work in shifts, and waiting callers hang up."

param lambda = 30       "mean calls in an hour"
param swing = 0.8       "how far the rate rises above its mean, at 14:00, and falls below it"
param mu = 6            "calls that one agent ends in an hour"
param theta = 4         "rate at which a waiting caller hangs up"
param day: int = 10     "agents from 8:00 to 20:00"
param night: int = 5    "agents at other times"
param hour = 14         "a time of day to look at"

period 24
state n: 0..inf = 0  "calls in the system"

let agents = if 8 <= time < 20 then day else night  "a call goes back to the queue if its agent's shift ends"

event arrive rate lambda * (1 + swing * cos(2 * pi * (time - 14) / 24)) -> n += 1
event finish rate min(n, agents) * mu -> n -= 1
event abandon rate max(0, n - agents) * theta -> n -= 1

measure delayed = prob(n >= agents, seen_by = arrive)  "share of calls that must wait"
measure lost = freq(abandon) / lambda                  "share of callers who hang up"
measure minutes = 60 * mean(max(0, n - agents)) / lambda  "mean wait, in minutes"
measure busy = prob(n >= agents, at = 24 + hour)       "chance that every agent is busy at that hour of the second day"

plot "Through the day" show busy vary hour in 0..24 step 0.25
table "Staffing" show delayed, lost, minutes vary day in 9..12, night in [4, 5]
