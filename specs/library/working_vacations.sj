model "M/M/1 queue with working vacations"
  "When the queue empties the server slows down rather than stops. It returns to full speed at the end of a
   vacation if anyone is there."

param lambda = 0.6  "arrival rate"
param mu = 1        "service rate at full speed"
param mu_v = 0.3    "service rate on vacation"
param theta = 0.4   "rate at which a vacation ends"

state n: 0..inf = 0      "jobs in the system"
state slow: bool = true  "the server is on a working vacation"

event arrive rate lambda -> n += 1
event serve when n > 0 rate if slow then mu_v else mu -> n -= 1, slow = slow or n == 1
event return when slow and n > 0 rate theta -> slow = false

measure L = mean(n)         "mean jobs in the system"
measure away = prob(slow)   "share of time on vacation"

plot "Queue length by vacation speed" show L vary mu_v in 0..1 step 0.05, theta in [0.2, 0.4, 1]
