model "Cold standby with switching failure"
  "One unit runs and S wait. When it fails, each spare in turn may fail to switch in, and then needs repair too."

param S: int = 2     "cold spares"
param lambda = 0.05  "failure rate of the running unit"
param mu = 1         "repair rate"
param q = 0.1        "chance that a switch fails"
param t = 1000       "mission time"

state failed: 0..S + 1 = 0  "failed units"

threshold down: failed > S  "no unit runs"

event fail when not down rate lambda -> failed = min(S + 1, failed + geometric(1 - q))
  "the running unit fails, and takes along every spare that fails to switch in"
event repair when failed > 0 rate mu -> failed -= 1

measure MTTF = time_to(down)                 "mean time to system failure"
measure reliability = survive(down, by = t)  "chance of no system failure by time t"
measure availability = prob(not down)        "share of time with a running unit"

plot "Mean life by switching failure" show MTTF vary q in 0..0.3, S in [1, 2, 3]
