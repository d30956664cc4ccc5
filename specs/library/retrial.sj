model "M/M/1 retrial queue"
  "There is no waiting room. A caller who finds the line busy joins an orbit and tries again later."

param lambda = 0.7  "arrival rate"
param mu = 1        "service rate"
param theta = 0.5   "retrial rate of one caller"

state orbit: 0..inf = 0  "callers waiting to try again"
state busy: bool         "the line is in use"

event arrive rate lambda -> orbit += busy, busy = true
event retry when not busy rate orbit * theta -> orbit -= 1, busy = true
event finish when busy rate mu -> busy = false

measure orbiting = mean(orbit)    "mean callers in orbit"
measure utilisation = prob(busy)  "share of time the line is in use"

table "Effect of the retrial rate" show orbiting vary theta in [0.25, 0.5, 1, 2]
