model "Time-shared machine repair with mixed spares under N-policy"
  "M machines run with Y cold and S warm spares. A permanent repairer starts once N have failed, an
   additional one joins when the spares are gone, and both share their time among all failed machines.
   After Jain, Shekhar and Shukla (2016), A time-shared machine repair problem with mixed spares under
   N-policy, Journal of Industrial Engineering International: equations (1) to (22), all three cases."

param M: int = 5      "machines in full operation"
param m: int = 2      "fewest machines that keep the system up; the paper gives no value"
param Y: int = 4      "cold spares"
param S: int = 3      "warm spares"
param N: int = 4      "failures that call the permanent repairer"
param lambda = 0.3    "failure rate of a running machine"
param alpha = 0.2     "failure rate of a warm spare"
param lambda_d = 0.4  "failure rate of a running machine once the spares are gone"
param mu = 0.5        "permanent repair rate"
param mu_a = 0.2      "additional repair rate"
param sharing = 1     "exponent of time sharing; 0 turns it off"
param Cf = 50         "cost rate of a failed machine"
param Ca = 10         "cost rate while failures accumulate"
param Cp = 80         "cost rate of the permanent repairer"
param Cb = 100        "cost rate of the additional repairer"
require 1 <= N < Y + S  "the permanent repairer must start before the spares are gone"
require 1 <= m <= M     "the system needs between 1 and M machines"

let L = M + Y + S - m + 1  "most failed machines"

state n: 0..L = 0        "failed machines"
state relief: bool       "with Y + S failed, the additional repairer is the one left working"

policy repairing: on when n >= N, off when n == 0  "the N-policy"
threshold exhausted: n >= Y + S                    "no spare is left"

let phi = n^(-sharing)  "each machine's share of the repairers' time"
let failures = if n <= Y then M * lambda + S * alpha
               else if n <= Y + S then M * lambda + (Y + S - n) * alpha
               else (M + Y + S - n) * lambda_d

event fail when n < L rate failures -> n += 1, relief = false
event repair when repairing and not relief rate mu * phi -> n -= 1, relief = n == Y + S + 1
  "the permanent repairer finishes"
event assist when relief or n > Y + S rate mu_a * phi -> n -= 1, relief = false
  "the additional repairer finishes"

measure EN = mean(n)                               "mean failed machines, (42)"
measure VarN = var(n)                              "variance of the failed machines"
measure PA = prob(not repairing)                   "share of time in which failures accumulate, (43)"
measure PFB = prob(repairing and not exhausted)    "share of time with only the permanent repairer, (44)"
measure PBB = prob(exhausted)                      "share of time with both repairers, (45)"
measure tau = mu * PFB + (mu + mu_a) * PBB         "throughput as printed, (46)"
measure completions = freq(repair) + freq(assist)  "repairs per unit time"
measure cost = Cf * EN + Ca * PA + Cp * PFB + (Cb + Cp) * PBB  "cost per unit time, (48)"

note "The printed throughput leaves out time sharing"
  "Equation (46) omits the factor phi. We give it as printed, as tau, and the true frequency of repairs as
   completions."

note "The printed variance leaves out states"
  "Equation (47) omits the states in which failures accumulate. VarN is the true variance."

note "The printed optimum cannot be reached"
  "The paper reports a least cost of 407.88 at M = 7, mu = 1 and mu_a = 1.37. Its own equations give at least
   494 there, for any m and with or without time sharing. No term of the cost grows with a repair rate, so
   the cheapest rates lie at the edge of whatever range is allowed."

published "Table 1: by machines and failure rate" from "time_shared_repair/table1.csv"
  "The first row does not follow from equations (1) to (22) for any m, with phi either 1/n or 1."
published "Table 2: by machines and failure rate of spares" from "time_shared_repair/table2.csv"
  "As in Table 1, the printed values do not follow from the paper's equations."
published "Table 3: by machines and repair rate" from "time_shared_repair/table3.csv"
  "The printed values have both repairers busy more often as repair gets faster; the equations give the opposite."

plot "Figure 2a: cost, first set of cost rates" show cost vary mu in 0.5..12, mu_a in [0.5, 1.37, 4] with M = 7
  "Our copy has only the captions of Figures 2 to 4, so their ranges are our choice."
plot "Figure 2b: cost, second set" show cost vary mu in 0.5..12, mu_a in [0.5, 1.37, 4]
  with M = 7, Cf = 100, Ca = 50, Cp = 200, Cb = 300
plot "Figure 2c: cost, third set" show cost vary mu in 0.5..12, mu_a in [0.5, 1.37, 4]
  with M = 7, Cf = 100, Ca = 50, Cp = 250, Cb = 250
plot "Figures 3a and 4a: by failure rate" show EN, tau vary lambda in 0.02..2.1, M in [5, 7, 9]
plot "Figures 3b and 4b: by failure rate of spares" show EN, tau vary alpha in 0.1..1.9, M in [5, 7, 9]
plot "Figures 3c and 4c: by degraded failure rate" show EN, tau vary lambda_d in 0.05..2, M in [5, 7, 9]

table "Cost at the printed optimum" show cost vary m in [1, 2, 4, 6, 7], sharing in [0, 1]
  with M = 7, mu = 1, mu_a = 1.37
optimum "Cheapest repair rates" minimize cost vary mu in 0.5..2, mu_a in 0.5..2 with M = 7
