model "Four stations in line, with three shifts: the mass is spread over all of 104,976 states"

param hours = 168

period 24
state n[i in 1..4]: 0..17

event arrive when n[1] < 17 rate if time < 8 then 3 else if time < 16 then 9 else 6 -> n[1] += 1
event move[i in 1..3] when n[i + 1] < 17 rate min(n[i], if 8 <= time < 16 then 8 else 5) -> n[i] -= 1, n[i + 1] += 1
event leave rate min(n[4], if 8 <= time < 16 then 8 else 5) -> n[4] -= 1

measure level = mean(n[1], at = hours)
measure crowded = prob(n[1] >= 10, at = hours)
measure exposure = total(n[1], by = hours)
