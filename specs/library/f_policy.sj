model "M/M/1/K queue under F-policy"
  "Once the queue is full, arrivals are turned away until it has fallen to F."

param K: int = 10   "capacity"
param F: int = 4    "level at which arrivals are let in again"
param lambda = 0.9  "arrival rate"
param mu = 1        "service rate"
require 0 <= F < K  "the door would never open again"

state n: 0..K = 0  "jobs in the system"

policy closed: on when n == K, off when n <= F

event arrive when not closed rate lambda -> n += 1
event serve when n > 0 rate mu -> n -= 1

measure blocked = prob(closed)    "share of arrivals turned away"
measure L = mean(n)               "mean jobs in the system"
measure throughput = freq(serve)  "jobs served per unit time"

table "Effect of the threshold" show blocked, L, throughput vary F in 0..K - 1
