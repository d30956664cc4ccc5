model "Machine repair with two modes of failure, balking, reneging and additional repairers"
  "M machines run with S spares, and each can fail in two ways. R permanent repairers are joined by one more
   for every T failed machines, up to r. After Jain, Sharma and Singh, Queueing Modelling of Machining
   System with Balking, Reneging, Additional Repairmen and Two Modes of Failure. The paper gives no numbers,
   so the defaults are illustrative."

param M: int = 10     "machines in full operation"
param S: int = 4      "spares"
param R: int = 2      "permanent repairers"
param r: int = 2      "additional repairers"
param T: int = 4      "failed machines for each additional repairer"
param lambda1 = 0.15  "failure rate in mode 1"
param lambda2 = 0.1   "failure rate in mode 2"
param mu1 = 1         "permanent repair rate in mode 1"
param mu2 = 1.5       "permanent repair rate in mode 2"
param mu1a = 0.8      "additional repair rate in mode 1"
param mu2a = 1.2      "additional repair rate in mode 2"
param beta1 = 0.8     "chance that a mode 1 failure joins a busy shop"
param beta2 = 0.7     "chance that a mode 2 failure joins a busy shop"
param nu1 = 0.1       "reneging rate in mode 1"
param nu2 = 0.2       "reneging rate in mode 2"
param C1 = 100        "cost rate of a missing machine"
param C2 = 10         "cost rate of an idle permanent repairer"
param C3 = 40         "cost rate of a busy permanent repairer"
param C4 = 15         "cost rate of a spare in stock"
param C5 = 60         "cost rate of an additional repairer"
param A = 0.9         "least acceptable availability"
param pooled = false  "true if one crew serves both modes, false if each mode has its own"
require R >= 1 and T >= R  "additional repairers come only after the permanent ones are busy"

state i: 0..M + S = 0  "machines failed in mode 1"
state j: 0..M + S = 0  "machines failed in mode 2"

let n = i + j                "failed machines"
let running = min(M, M + S - n)

threshold short: n > S  "fewer than M machines run"

let extra(x) = min(r, max(0, ceil(x / T) - 1))  "additional repairers at work on x machines"
let out(x, mu, mu_a, nu) = min(x, R) * mu + extra(x) * mu_a + max(0, x - R - extra(x)) * nu
  "rate at which x machines leave, by repair or by reneging"
let load(own) = if pooled then n else own       "machines before the crew of one mode"

event fail1 rate running * lambda1 * (if load(i) >= R then beta1 else 1) -> i += 1
event fail2 rate running * lambda2 * (if load(j) >= R then beta2 else 1) -> j += 1
event leave1 when i > 0 rate i / load(i) * out(load(i), mu1, mu1a, nu1) -> i -= 1
event leave2 when j > 0 rate j / load(j) * out(load(j), mu2, mu2a, nu2) -> j -= 1

measure EN1 = mean(i)                   "mean machines failed in mode 1, (61)"
measure EN2 = mean(j)                   "mean machines failed in mode 2, (62)"
measure EI = mean(max(0, R - n))        "mean idle permanent repairers, (63)"
measure EB = mean(min(R, n))            "mean busy permanent repairers, (64)"
measure EO = mean(running)              "mean running machines, (65)"
measure ES = mean(max(0, S - n))        "mean spares in stock, (66)"
measure EA = mean(extra(n))             "mean busy additional repairers, (67)"
measure MA = 1 - (EN1 + EN2) / (M + S)  "machine availability, (68)"
measure OU = EB / R                     "operative utilisation, (69)"
measure AV = prob(not short)            "share of time with all M machines running, (72)"
measure P00 = prob(n == 0)              "share of time with no failed machine"
measure cost = C1 * mean(M - running) + C2 * EI + C3 * EB + C4 * ES + C5 * EA  "cost per unit time, (70)"

note "The paper's balance equations are inconsistent"
  "Equation (21) has a negative reneging rate for i < R, and the failure rates on the axes ignore the
   machines that have failed in the other mode. The equations in this report follow from the events."

note "The product form solves a different model from the one described"
  "The text describes one crew for both modes. The product form (27) to (29), with each mode's factor taken
   from (27), solves the model in which each mode has a crew of its own. The default is the second reading;
   setting pooled to true gives the first."

table "Separate crews and one pooled crew" show EN1, EN2, EA, AV, P00, cost vary pooled in [false, true]
table "Cost and availability by design" show cost, AV vary S in 2..8, R in 1..3
plot "Cost by spares" show cost vary S in 0..10, R in [1, 2, 3, 4]
plot "Availability by spares" show AV vary S in 0..10, pooled in [false, true]
optimum "Least cost at the required availability, (71)" minimize cost vary R in 1..4, S in 0..10
  subject to AV >= A
