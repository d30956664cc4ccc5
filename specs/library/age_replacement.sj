model "Age replacement"
  "A part that wears out is replaced when it fails, or more cheaply when it reaches a planned age."

param T = 500        "planned age"
param shape = 2.5    "Weibull shape of the life"
param scale = 1000   "Weibull scale of the life"
param c_fail = 5     "cost of a replacement after a failure"
param c_plan = 1     "cost of a planned replacement"

event fail after weibull(shape, scale) -> restart planned
event planned after constant(T) -> restart fail

measure cost = c_fail * freq(fail) + c_plan * freq(planned)  "long-run cost in a unit of time"
measure MTBF = 1 / freq(fail)                                "mean time between failures"

optimum "The best age" minimize cost vary T in 100..2000
plot "Cost by planned age" show cost vary T in 200..1500, c_fail in [3, 5, 10]
