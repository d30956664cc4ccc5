model "The M/M/1 queue with processor sharing"
  "All jobs are served at once, each with an equal share of the server, so any of them may be the next to finish."

param lambda = 0.6  "arrival rate"
param mu = 1        "rate at which a job alone would finish"
param deadline = 5  "longest acceptable response time"

state n: 0..inf = 0  "jobs in the system"

event arrive rate lambda -> n += 1
event finish when n > 0 rate mu -> n -= 1

queue jobs: n, finish takes 1..n
let response = stay(jobs)  "a job's time in the system"

measure average = mean(response)          "mean response time, as under first come, first served"
measure spread = var(response)            "its variance, which is larger"
measure late = prob(response > deadline)  "share of jobs that miss the deadline"

distribution "Response time" of response
