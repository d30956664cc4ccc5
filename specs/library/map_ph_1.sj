model "The MAP/PH/1 queue"
  "A Markovian arrival process brings jobs in bursts to one server, whose service time has phases."

param D0 = [[0, 0.05], [0.1, 0]]    "rates of changes of phase that bring no job"
param D1 = [[0.3, 0], [0.05, 1.2]]  "rates of arrivals, by the phase before and after"
param start = [1, 0]                "chances of the first phase of service"
param S = [[-3, 1.5], [0, -1]]      "sub-generator of the service time"
let phases = length(D0)

state n: 0..inf = 0     "jobs in the system"
state phase: 1..phases  "phase of the arrival process"

event shift[j in 1..phases] when phase != j rate D0[phase, j] -> phase = j
event arrive[j in 1..phases] rate D1[phase, j] -> phase = j, n += 1
event serve when n > 0 after phase_type(start, S) -> n -= 1

queue line: n
let waiting = stay(line, until = place == 1)  "a job's wait for the server"

measure wait = mean(waiting)                  "mean wait"
measure delayed = prob(waiting > 0)           "share of jobs that wait"
measure percentile = quantile(waiting, 0.99)  "the wait that 99% of jobs stay within"

distribution "Waiting time" of waiting
