model "E2/H3/5" "Erlang arrivals, and five servers with hyperexponential times."

param t = 1
state n: 0..inf

event arrive after erlang(2, 1 / 6) -> n += 1
event serve after hyperexponential([1/3, 1/2, 1/6], [2, 1, 6]) copies min(n, 5) -> n -= 1

queue line: n, serve takes 1..min(n, 5)
measure late = prob(stay(line, until = place <= 5) > t)
