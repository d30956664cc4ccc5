model "Three fleets that wear by day and share a crew: the mass is spread over all of 103,823 states"

param hours = 168

period 24
state down[i in 1..3]: 0..46

event fail[i in 1..3] rate 0.15 * (46 - down[i]) * (1 + 0.6 * sin(2 * pi * time / 24)) -> down[i] += 1
event mend[i in 1..3] rate 0.35 * down[i] * 30 / max(down[1] + down[2] + down[3], 30) -> down[i] -= 1

measure level = mean(down[1], at = hours)
measure crowded = prob(down[1] >= 25, at = hours)
measure exposure = total(down[1], by = hours)
