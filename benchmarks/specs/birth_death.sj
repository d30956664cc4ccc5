model "A deep birth-death chain"

param K: int = 999999   "highest level"
param lambda = 0.99999  "birth rate"

state n: 0..K = 0

event birth when n < K rate lambda -> n += 1
event death when n > 0 rate 1 -> n -= 1

measure level = mean(n)
