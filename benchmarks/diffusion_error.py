"""Prints how far the diffusion approximation is from a simulation of the same spec."""

from measuring import SPECS, print_table

import sojourn

_LOADS, _VARIABILITIES = (0.3, 0.5, 0.7, 0.9, 0.95), (0.25, 0.5, 1, 2, 4)


def _error(model: sojourn.Model, **point: float) -> str:
    simulated = float(model.simulate(point, tolerance=0.005, max_events=10**9)["L"])
    return f"{float(model.solve(point, method='diffusion')['L']) / simulated - 1:+.0%}"


if __name__ == "__main__":
    queue = sojourn.load(SPECS / "general_queue.sj")
    for servers in (1, 20):
        print_table(
            [f"Load, with c = {servers}", *(f"scv {scv}" for scv in _VARIABILITIES)],
            (
                [str(load), *(_error(queue, c=servers, load=load, scv=scv) for scv in _VARIABILITIES)]
                for load in _LOADS
            ),
        )
