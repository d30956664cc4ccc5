model "A call centre whose callers give up and try again: the mass is in a small part of 100,000 states"

param hours = 168

period 24
state calls: 0..249
state orbit: 0..399

event arrive when calls < 249 rate 10 * (1 + 0.6 * sin(2 * pi * time / 24)) -> calls += 1
event answer rate 0.4 * min(calls, 25) -> calls -= 1
event give_up when orbit < 399 rate 0.05 * max(calls - 25, 0) -> calls -= 1, orbit += 1
event retry when calls < 249 rate 0.025 * orbit -> calls += 1, orbit -= 1
event forget rate 0.015 * orbit -> orbit -= 1

measure level = mean(calls, at = hours)
measure crowded = prob(calls >= 25, at = hours)
measure exposure = total(calls, by = hours)
