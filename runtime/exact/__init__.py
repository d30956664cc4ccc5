"""The exact method: measures from the reachable states."""
