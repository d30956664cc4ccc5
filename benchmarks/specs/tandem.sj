model "Two queues in tandem"
  "The first server has a Coxian service time, and holds on to a finished job while the second queue is full."

param c: int = 511     "capacity of each queue"
param lambda = 1.7     "arrival rate"
param mu1 = 2          "rate of the first phase"
param again = 0.1      "chance of a second phase"
param mu2 = 2          "rate of the second phase"
param kappa = 1.9      "service rate of the second queue"

state first: 0..c = 0
state second: 0..c = 0
state late: bool  "the first server is in its second phase"

event arrive when first < c rate lambda -> first += 1
event go_on when first > 0 and not late rate again * mu1 -> late = true
event pass when first > 0 and second < c rate if late then mu2 else (1 - again) * mu1
  -> first -= 1, second += 1, late = false
event leave when second > 0 rate kappa -> second -= 1

measure customers = mean(first + second)
