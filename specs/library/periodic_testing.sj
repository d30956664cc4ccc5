model "A periodically tested safety system"
  "Either of two channels can trip the plant. A channel's failure stays hidden until its next proof test, and is then repaired."

param lambda = 2e-6     "rate of hidden failures of one channel, in an hour"
param beta = 0.02       "share of failures that strike both channels"
param mu = 1 / 8        "repair rate"
param interval = 8760   "hours between the tests of a channel"
param stagger = 0.5     "the second channel is tested this share of the interval after the first"
param hours = 8760      "a time to look at"
require 0 <= stagger < 1

period interval
state channel[k in 1..2]: {working, failed, in_repair}

threshold unprotected: all(k in 1..2: channel[k] != working)  "no channel would trip"
let test_at = [0, stagger * interval]

event fail[k in 1..2] when channel[k] == working rate (1 - beta) * lambda -> channel[k] = failed
event common rate beta * lambda
  -> channel[1] = if channel[1] == working then failed else channel[1],
     channel[2] = if channel[2] == working then failed else channel[2]
event find[k in 1..2] when time == test_at[k] and channel[k] == failed instant -> channel[k] = in_repair
event repair[k in 1..2] when channel[k] == in_repair rate mu -> channel[k] = working

measure PFD = prob(unprotected)               "mean chance of failure on demand"
measure exposed = prob(unprotected, at = hours)  "that chance at one time"

plot "Over three years" show exposed vary hours in 0..26280 step 146
table "By test plan" show PFD vary interval in [2190, 4380, 8760], stagger in [0, 0.5]
