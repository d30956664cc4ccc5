model "Duplex system with imperfect coverage and reboot"
  "Two processors share the work. A failure is detected with chance c; otherwise the whole system stops
   until it has rebooted on the other processor."

param lambda = 0.001  "failure rate of a processor"
param mu = 0.5        "repair rate"
param c = 0.95        "coverage: the chance that a failure is handled"
param beta = 12       "reboot rate"

state up: 0..2 = 2     "sound processors"
state rebooting: bool  "the system is rebooting"

threshold down: up == 0 or rebooting  "no work is done"

event fail_one when up == 2 rate 2 * lambda
  -> up = 1 chance c
  -> up = 1, rebooting = true otherwise
event fail_last when up == 1 and not rebooting rate lambda -> up = 0
event reboot when rebooting rate beta -> rebooting = false
event repair when up < 2 and not rebooting rate mu -> up += 1

measure unavailability = prob(down)  "share of time with no service"
measure MTTF = time_to(down)         "mean time to the first outage"

plot "Unavailability by coverage" show unavailability vary c in 0.8..1, beta in [2, 12, 60]
