model "Reliability of an (m, M) machine system with spares and reneging"
  "M machines run with S spares behind them, and the system works while at least m run. R repairers
   speed up once all are busy, and machines that wait may leave the queue. After a paper on the transient
   analysis of this system; our copy gives neither its title nor its authors."

param M: int = 7       "machines in full operation"
param S: int = 4       "spares"
param m: int = 2       "fewest machines that keep the system up"
param R: int = 5       "repairers"
param lambda = 0.6     "failure rate of a running machine"
param lambda_s = 0.4   "failure rate of a running machine once the spares are gone"
param alpha = 0.05     "failure rate of a spare"
param mu_idle = 1      "repair rate while a repairer is idle"
param mu = 1.4         "repair rate when all repairers are busy"
param nu = 0.05        "reneging rate of a waiting machine"
param t = 100          "mission time"
param can_fail = true  "true for the system of the paper's text, false for the chain of its equations"
require 1 <= m <= M and S >= 0 and R >= 1  "the system needs machines and a repairer"

let N = M + S - m  "most failed machines that the system survives"

state n: 0..N + 1 = 0  "failed machines"

threshold short: n > S  "fewer than M machines run"
threshold down: n > N   "the system has failed"

let failures = if n <= S then M * lambda + (S - n) * alpha
               else (M + S - n) * lambda_s                   "equation (3.1)"
let repairs = if n < R then n * mu_idle
              else R * mu + (n - R) * nu                     "equation (3.2)"

event fail when n < N or (n == N and can_fail) rate failures -> n += 1  "a machine fails"
event repair when not down rate repairs -> n -= 1                       "a machine is repaired, or reneges"

measure MTSF = time_to(down)                "mean time to system failure, (4.24)"
measure reliability = survive(down, by = t) "chance of no system failure by time t, (4.23)"
measure ENt = mean(n, at = t)               "mean number of failed machines at time t"

note "The paper's chain cannot fail"
  "Equations (4.1) to (4.3) stop at N failed machines and have no failed state. On that chain the
   reliability (4.23) is always 1 and the MTSF (4.24) is infinite. We follow the paper's text, in which
   failure number N + 1 ends the system. Setting can_fail to false gives the chain as printed."

note "The printed tables cannot be mean times to failure"
  "They rise with the failure rates, and they are finite at lambda = 0, where only spares can fail and the
   system lasts for ever."

table "The two readings of the model" show MTSF, reliability, ENt vary can_fail in [true, false]

published "Table 1: MTSF by failure rate and machines" from "standby_reliability/table1.csv"
  "The printed values grow as machines fail faster; a mean time to failure must fall."
published "Table 2: MTSF by failure rate and spares" from "standby_reliability/table2.csv"
  "As in Table 1, the printed values grow with the failure rate and are finite where the system cannot fail."
published "Table 3: MTSF by failure rate of spares and machines" from "standby_reliability/table3.csv"
  with lambda = 0.2, mu_idle = 0.5, mu = 0.7
  "The printed values grow as spares fail faster; ours fall."
published "Table 4: MTSF by failure rate of spares and spares" from "standby_reliability/table4.csv"
  with lambda = 0.2, mu_idle = 0.5, mu = 0.7
  "The printed values grow as spares fail faster, and in the first row more spares shorten the system's life."

plot "Figure 1: reliability by spares" show reliability vary t in 0..1000, S in [2, 4, 6]
  "Our copy has only the captions of Figures 1 to 6, so their ranges are our choice."
plot "Figure 2: reliability by repairers" show reliability vary t in 0..1000, R in [1, 3, 5]
plot "Figure 3: reliability by failure rate" show reliability vary t in 0..1000, lambda in [0.4, 0.6, 1]
plot "Figure 4: reliability by failure rate of spares" show reliability vary t in 0..1000, alpha in [0.05, 0.3, 0.6]
plot "Figure 5: reliability by reneging rate" show reliability vary t in 0..1000, nu in [0.05, 0.5, 1]
plot "Figure 6: reliability by machines" show reliability vary t in 0..1000, M in [5, 6, 7]
