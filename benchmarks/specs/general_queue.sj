model "A G/G/c queue with gamma times"

param c: int = 1  "servers"
param load = 0.9  "the busy share of a server's time"
param scv = 1     "squared variation of the times between arrivals, and of service times"

state n: 0..inf = 0

event arrive after gamma(mean = 1 / (c * load), scv = scv) -> n += 1
event serve after gamma(mean = 1, scv = scv) copies min(n, c) -> n -= 1

measure L = mean(n)
