model "Cold standby with preventive maintenance"
  "One of two units works. It is repaired when it fails, and overhauled once it has reached an age and the other can take over."

param T = 40          "age from which an overhaul is due"
param shape = 3       "Weibull shape of the life"
param scale = 100     "Weibull scale of the life"
param repairs = 20    "mean time of a repair"
param overhauls = 4   "mean time of an overhaul"
param scv = 0.5       "squared variation of both"

state ok: 0..2 = 2                       "units that are not in the shop"
state job: {idle, repair, overhaul}      "what the shop is doing"
state due: bool                          "whether the working unit has reached the age"

let next_job = if ok == 0 then repair else idle

event fail when ok > 0 after weibull(shape, scale)
  -> ok -= 1, job = if ok == 2 then repair else job, due = false, restart age
event age when ok > 0 and not due after constant(T) -> due = true
event withdraw when due and ok == 2 instant -> ok = 1, job = overhaul, due = false, restart fail
event repaired when job == repair after lognormal(repairs, scv) -> ok += 1, job = next_job
event overhauled when job == overhaul after lognormal(overhauls, scv) -> ok += 1, job = next_job

measure down = prob(ok == 0)     "unavailability"
measure MTSF = time_to(ok == 0)  "mean time to system failure"

optimum "The best age" minimize down vary T in 5..150
table "By age" show down, MTSF vary T in [10, 20, 40, 80, 160]
