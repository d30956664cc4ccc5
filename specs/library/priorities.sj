model "M/M/1 queue with two priorities"
  "Urgent jobs go ahead of routine ones, but a service that has begun is not interrupted."

param lambda1 = 0.2  "arrival rate of urgent jobs"
param lambda2 = 0.3  "arrival rate of routine jobs"
param mu1 = 1        "service rate of urgent jobs"
param mu2 = 1.5      "service rate of routine jobs"

state q1: 0..inf = 0                      "urgent jobs waiting"
state q2: 0..inf = 0                      "routine jobs waiting"
state serving: {nothing, urgent, routine} "the job in service"

event arrive1 rate lambda1 -> q1 += 1
event arrive2 rate lambda2 -> q2 += 1

# Of two instant events, the one that comes first in the file fires: that is the priority.
event begin1 when serving == nothing and q1 > 0 instant -> q1 -= 1, serving = urgent
event begin2 when serving == nothing and q2 > 0 instant -> q2 -= 1, serving = routine

event finish when serving != nothing rate if serving == urgent then mu1 else mu2 -> serving = nothing

measure wait1 = mean(q1) / lambda1  "mean wait of an urgent job"
measure wait2 = mean(q2) / lambda2  "mean wait of a routine job"
