model "Age replacement"

param T = 500

state worn_out: bool

event fail after weibull(2.5, 1000) -> worn_out = true, restart planned
event planned after constant(T) -> worn_out = false, restart fail

measure cost = 5 * freq(fail) + freq(planned)
