model "Reliability of an N-policy batch queue with two kinds of service and optional repeats"
  "Jobs arrive in batches. The server starts once N are waiting and stops when none is left. Each job gets
   one of two kinds of service, perhaps repeated once, and the server can fail only while it works. After
   Kalita and Choudhury, A Note on Reliability Analysis of an N-Policy Unreliable Queue with Optional
   Repeated Service."

param N: int = 3    "waiting jobs that start the server"
param lambda = 0.6  "arrival rate of batches"
param eps = 0.5     "parameter of the geometric batch size, whose mean is 1 / eps"
param p1 = 0.5      "chance that a job is of kind 1"
param q1 = 0.15     "chance that a service of kind 1 is repeated"
param q2 = 0.2      "chance that a service of kind 2 is repeated"
param beta1 = 2     "service rate for kind 1"
param beta2 = 1.5   "service rate for kind 2"
param gamma1 = 3.5  "repeat rate for kind 1"
param gamma2 = 2.5  "repeat rate for kind 2"
param alpha1 = 0.4  "failure rate while working on kind 1"
param alpha2 = 0.4  "failure rate while working on kind 2"
param cs2 = 1       "squared coefficient of variation of the four times"
param t = 5         "mission time"
require N >= 1  "the server needs a job to start on"

state n: 0..inf = 0                                            "jobs in the system"
state server: {idle, first1, first2, again1, again2, broken}   "what the server is doing"

policy serving: on when n >= N, off when n == 0  "the N-policy"

event arrive when server != broken rate lambda -> n += geometric(eps)
event begin when serving and server == idle instant
  -> server = first1 chance p1
  -> server = first2 otherwise

event serve1 when server == first1 after gamma(mean = 1 / beta1, scv = cs2)
  -> server = again1 chance q1
  -> server = idle, n -= 1 otherwise
event serve2 when server == first2 after gamma(mean = 1 / beta2, scv = cs2)
  -> server = again2 chance q2
  -> server = idle, n -= 1 otherwise
event repeat1 when server == again1 after gamma(mean = 1 / gamma1, scv = cs2) -> server = idle, n -= 1
event repeat2 when server == again2 after gamma(mean = 1 / gamma2, scv = cs2) -> server = idle, n -= 1

event fail1 when server == first1 or server == again1 rate alpha1 -> server = broken
event fail2 when server == first2 or server == again2 rate alpha2 -> server = broken

measure MTFF = time_to(server == broken)                 "mean time to the first failure, (4.23)"
measure reliability = survive(server == broken, by = t)  "chance of no failure by time t"

note "The paper's transform does not solve its own equation"
  "Its expression for the transform of the idle probability does not satisfy (4.7). The values here come
   from the events, and agree with the corrected transform."

note "The paper's MTFF takes a wrong limit"
  "It puts the long-run idle probability of a server that never fails where a limit of 0 belongs: a server
   that can fail is, in the end, not idle but broken."

note "The batch generating function lacks a factor z"
  "Batches are geometric on 1, 2, ..., so at eps = 0.5 the mean batch is 2, not 0.5."

plot "Figure 1: MTFF by failure rate on kind 1" show MTFF vary alpha1 in 0..1 step 0.1, N in [1, 3, 5]
  "Our copy does not show which thresholds the paper's figures use, so these are our choice."
plot "Figure 2: MTFF by failure rate on kind 2" show MTFF vary alpha2 in 0..1 step 0.1, N in [1, 3, 5]
plot "Reliability over time" show reliability vary t in 0..30, N in [1, 3, 5]
table "Effect of the variability of service" show MTFF vary cs2 in [0, 0.5, 1, 2.5] with N = 5, alpha1 = 0.1
