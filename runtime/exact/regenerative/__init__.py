"""A process with general clocks goes in; its measures come out, as a Markov regenerative process.

`embedding` serves the long run and first passages. It replaces the life of each clock by one step (`lives`),
summed over uniformised jumps (`jumps`), quadrature points (`stiff`) or resolvents (`power_tail`), as `counts`
chooses. `transient` serves measures at a time, through `constant/` or `laplace/`. All that is known of a time
comes from `compiler.ir.distributions`.
"""
