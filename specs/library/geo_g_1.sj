model "The Geo/G/1 queue"
  "Time passes in slots. A packet may arrive late in each, and needs a whole number of slots to be sent."

param lambda = 0.3                "chance of an arrival in a slot"
param slots = [1, 2, 6]           "slots that a packet may need"
param chances = [0.5, 0.3, 0.2]   "their chances"
param deadline: int = 10          "a packet should be sent within so many slots"

time discrete
state n: 0..inf = 0  "packets in the system, between slots"

# The order of these lines makes arrivals late: a packet is first served in the slot after its own.
event send when n > 0 after pick(slots, chances) -> n -= 1
event arrive chance lambda -> n += 1

queue line: n

measure packets = mean(n)                      "mean number in the system"
measure delay = mean(stay(line))               "mean slots in the system"
measure late = prob(stay(line) > deadline)     "share of packets that miss the deadline"

distribution "Slots in the system" of stay(line)
plot "Delay by load" show delay vary lambda in 0.05..0.4
