model "M/G/1 queue with multiple vacations"
  "The server leaves whenever the queue empties, and leaves again if it returns to find nobody."

param lambda = 0.5  "arrival rate"
param service = 1   "mean service time"
param cs2 = 0.5     "squared coefficient of variation of the service time"
param vacation = 2  "length of a vacation"

state n: 0..inf = 0      "jobs in the system"
state away: bool = true  "the server is on vacation"

event arrive rate lambda -> n += 1
event serve when not away after gamma(mean = service, scv = cs2) -> n -= 1, away = n == 1
event return when away after constant(vacation) -> away = n == 0

measure L = mean(n)                  "mean jobs in the system"
measure wait = L / lambda - service  "mean wait before service"
measure absent = prob(away)          "share of time on vacation"

table "Effect of the vacation's length" show L, wait vary vacation in [0.5, 1, 2, 4]
