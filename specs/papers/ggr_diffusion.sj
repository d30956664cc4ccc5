model "G/G/r machine repair with spares and an additional repairer, by diffusion"
  "M machines run with S spares. Times to failure and to repair are general, known by their rates and squared
   coefficients of variation, and the number of failed machines is approximated by a reflected diffusion.
   After Jain, Sharma and Singh (2002), G/G/r Machine Repair Problem with Spares and Additional Repairman,
   IJE Transactions B 15(1). The paper gives no numbers, so the defaults are illustrative."

param M: int = 10         "machines in full operation"
param S: int = 4          "spares"
param m: int = 3          "fewest machines that keep the system up"
param r: int = 3          "permanent repairers"
param N: int = 7          "failures that call the additional repairer"
param lambda = 0.2        "failure rate of a running machine"
param lambda1 = 0.3       "failure rate of a running machine once the spares are gone"
param alpha = 0.05        "failure rate of a spare"
param mu0 = 0.8           "repair rate while a permanent repairer is idle"
param mu = 1              "repair rate when all permanent repairers are busy"
param mu1 = 0.6           "repair rate of the additional repairer"
param ca2 = 0.5           "squared coefficient of variation of the time between failures"
param cs2 = 2             "squared coefficient of variation of the repair time"
param continuous = false  "true to join the density's pieces as in (5), false to follow (4)"
require 1 <= m <= M and 1 <= r <= N  "the additional repairer comes only after the permanent ones are busy"

method diffusion(continuous = continuous)

let K = M + S - m  "most failed machines"

state n: 0..K = 0  "failed machines"

threshold short: n > S    "fewer than M machines run"
threshold failed: n == K  "only m machines run"

let failures = if n <= S then M * lambda + (S - n) * alpha
               else (M + S - n) * lambda1                  "equation (1)"
let repairs = if n < r then n * mu0
              else if n < N then r * mu
              else r * mu + mu1                            "equation (2)"

event fail when n < K rate failures scv ca2 -> n += 1
event repair when n > 0 rate repairs scv cs2 -> n -= 1

measure L = mean(n)                   "mean failed machines, (16) and (17)"
measure EO = mean(min(M, M + S - n))  "mean running machines, (18)"
measure Pshort = prob(short)          "share of time with fewer than M machines running, (19)"
measure Pfail = prob(failed)          "share of time at the point of failure, (20)"
measure ES = mean(max(0, S - n))      "mean spares in stock, (21)"
measure EI = mean(max(0, r - n))      "mean idle permanent repairers, (22)"

note "The paper gives two different densities"
  "By equation (4) the density jumps wherever the variance does, while (5) and (14) rescale its pieces to
   join. We follow (4). Setting continuous to true gives the other."

note "Equation (9) has a wrong rate"
  "It has mu + mu1 where the repair rate of that piece, r mu + mu1, belongs."

note "The approximation is rough at this size"
  "With exponential times, ca2 = cs2 = 1, the model is a Markov chain. Its exact L is 3.134 and the
   diffusion's is 3.534, which is 13% too high."

table "The density of (4) and the joined density of (5)" show L, EO, Pshort, Pfail vary continuous in [false, true]
table "The paper's two cases: r at most S, and r above S" show L, EO, Pshort, Pfail vary S in [2, 4], r in [3, 4]
plot "Failed machines by failure rate" show L vary lambda in 0.05..0.6 step 0.05, cs2 in [0.5, 1, 2]
plot "Risk of failure by spares" show Pfail vary S in 0..6, r in [2, 3, 4]
